"""XML as nested dicts. A file that defines entities is refused, so nothing in it can expand."""

import re
from typing import Any
from xml.parsers import expat

from cmm_dist.data.readers.formats.limits import MAX_DEPTH, MAX_RECORD, too_deep
from cmm_dist.errors import UserError
from cmm_dist.text import Source, read_pieces


def is_xml(head: str) -> bool:
    return re.match(r"\s*<(\?xml|!--|!DOCTYPE|\w[^<>]*>\s*<)", head) is not None


def read_xml(source: Source, name: str) -> Any:
    """The root. An element is its text, or a dict of its attributes, children and `#text`.

    Children that share a tag make a list.
    """
    parser = expat.ParserCreate()
    open_elements: list[tuple[dict[str, list[Any]], list[str]]] = [({}, [])]

    def start(_: str, attributes: dict[str, str]) -> None:
        if len(open_elements) > MAX_DEPTH:
            raise too_deep(f"{name}, line {parser.CurrentLineNumber}")
        open_elements.append(({key: [value] for key, value in attributes.items()}, []))

    def end(tag: str) -> None:
        parts, pieces = open_elements.pop()
        element = {key: same if same[1:] else same[0] for key, same in parts.items()}
        if (text := "".join(pieces)).strip() and element:
            element["#text"] = text
        open_elements[-1][0].setdefault(tag, []).append(element or text)

    def refuse_definition(*_: object) -> None:
        raise UserError(
            f"{name}, line {parser.CurrentLineNumber}: the XML defines an entity or a default, "
            "which could expand without limit; remove its <!DOCTYPE>"
        )

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda text: open_elements[-1][1].append(text)
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse_definition
    length = 0
    try:
        for piece in read_pieces(source, name):
            parser.Parse(piece if length else piece.lstrip(), False)
            if (length := length + len(piece)) > MAX_RECORD:
                raise UserError(
                    f"{name} is over the limit of {MAX_RECORD:,} characters for XML; split it"
                )
        parser.Parse("", True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise UserError(
            f"{name}, line {error.lineno}: not valid XML ({cause}); correct it, or copy it again"
        ) from None
    ((root,),) = open_elements[0][0].values()
    return root
