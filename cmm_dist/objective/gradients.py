"""Each term's gradient, apart, for AlgGradNorm."""

from collections.abc import Mapping

import torch
from torch import Tensor

from cmm_dist.config.schema import Term


def differentiate_apart(
    weighted: Mapping[Term, Tensor], weights: Mapping[str, Tensor], layer: str
) -> tuple[Tensor, Tensor]:
    """The gradients at `layer`, [terms, its size], and a loss that stands in for the terms' sum.

    The stand-in has the sum's gradient at every weight, so the network is not walked once more.
    A term's row is NaN if its gradient is not finite at any weight.
    """
    inputs, at = list(weights.values()), list(weights).index(layer)
    totals, rows = [torch.zeros_like(weight) for weight in inputs], []
    for loss in weighted.values():
        gradients = torch.autograd.grad(loss, inputs, retain_graph=True, materialize_grads=True)
        spoiled = torch.stack([(0 * gradient).sum() for gradient in gradients]).sum()
        rows.append(gradients[at].flatten() + spoiled)
        for total, gradient in zip(totals, gradients, strict=True):
            total += gradient
        del gradients
    products = [(weight * total).sum() for weight, total in zip(inputs, totals, strict=True)]
    return torch.stack(rows), torch.stack(products).sum()
