"""HRM and TRM from their description, in NumPy and float64, on the official tensor names.

It shares nothing with cmm_dist: one puzzle at a time, and rotary positions as complex numbers.
"""

import math

import numpy as np


def is_hrm(arch):
    return "hrm" in arch["name"]


def prefix_rows(arch):
    fitting = math.ceil(arch["puzzle_emb_ndim"] / arch["hidden_size"])
    return fitting if is_hrm(arch) else arch.get("puzzle_emb_len", 16) or fitting


def random_weights(arch, cells, vocabulary):
    width, tokens = arch["hidden_size"], cells + prefix_rows(arch)
    shapes = {
        "H_init": (width,),
        "L_init": (width,),
        "embed_tokens.embedding_weight": (vocabulary, width),
        "lm_head.weight": (vocabulary, width),
        "q_head.weight": (2, width),
        "q_head.bias": (2,),
    }
    if arch["puzzle_emb_ndim"]:
        shapes["puzzle_emb.weights"] = (1, arch["puzzle_emb_ndim"])
    if arch["pos_encodings"] == "learned":
        shapes["embed_pos.embedding_weight"] = (tokens, width)
    for level in "HL" if is_hrm(arch) else "L":
        for layer in range(arch[f"{level}_layers"]):
            at = f"{level}_level.layers.{layer}"
            for name, size in {
                "mlp": width,
                **({"mlp_t": tokens} if arch["mlp_t"] else {}),
            }.items():
                inner = -(-round(arch["expansion"] * size * 2 / 3) // 256) * 256
                shapes[f"{at}.{name}.gate_up_proj.weight"] = (2 * inner, size)
                shapes[f"{at}.{name}.down_proj.weight"] = (size, inner)
            if not arch["mlp_t"]:
                shapes[f"{at}.self_attn.qkv_proj.weight"] = (3 * width, width)
                shapes[f"{at}.self_attn.o_proj.weight"] = (width, width)
    random = np.random.default_rng(0)
    return {name: random.normal(0, shape[-1] ** -0.5, shape) for name, shape in shapes.items()}


def forward(arch, w, cells, segments):
    """Logits [segments, cells, vocabulary] and halting logits [segments, 2] of one puzzle."""
    width, prefix = arch["hidden_size"], prefix_rows(arch)

    def norm(h):
        return h / np.sqrt((h**2).mean(1, keepdims=True) + arch.get("rms_norm_eps", 1e-5))

    def swiglu(h, at):
        gate, up = np.split(h @ w[f"{at}.gate_up_proj.weight"].T, 2, axis=1)
        return (gate / (1 + np.exp(-gate)) * up) @ w[f"{at}.down_proj.weight"].T

    def turn(head):
        if arch["pos_encodings"] != "rope":
            return head
        half = head.shape[1] // 2
        speeds = arch.get("rope_theta", 10_000.0) ** (-np.arange(half) / half)
        angles = np.outer(np.arange(len(head)), speeds)
        turned = (head[:, :half] + 1j * head[:, half:]) * np.exp(1j * angles)
        return np.hstack([turned.real, turned.imag])

    def attend(h, at):
        parts = np.split(h @ w[f"{at}.qkv_proj.weight"].T, 3, axis=1)
        heard = []
        for q, k, v in zip(*(np.split(p, arch["num_heads"], axis=1) for p in parts), strict=True):
            odds = np.exp(turn(q) @ turn(k).T / math.sqrt(q.shape[1]))
            heard.append(odds @ v / odds.sum(1, keepdims=True))
        return np.hstack(heard) @ w[f"{at}.o_proj.weight"].T

    def network(level, h):
        for layer in range(arch[f"{level}_layers"]):
            at = f"{level}_level.layers.{layer}"
            if arch["mlp_t"]:
                h = norm(h.T + swiglu(h.T, f"{at}.mlp_t")).T
            else:
                h = norm(h + attend(h, f"{at}.self_attn"))
            h = norm(h + swiglu(h, f"{at}.mlp"))
        return h

    x = np.zeros((prefix + len(cells), width))
    x[prefix:] = w["embed_tokens.embedding_weight"][cells]
    if prefix:
        x.flat[: arch["puzzle_emb_ndim"]] = w["puzzle_emb.weights"][0]
    if arch["pos_encodings"] == "learned":
        x = (x + w["embed_pos.embedding_weight"]) / math.sqrt(2)
    x *= math.sqrt(width)
    z_h, z_l, logits, halting = w["H_init"], w["L_init"], [], []
    for _ in range(segments):
        for _ in range(arch["H_cycles"]):
            for _ in range(arch["L_cycles"]):
                z_l = network("L", z_l + z_h + x)
            z_h = network("H" if is_hrm(arch) else "L", z_h + z_l)
        logits.append(z_h[prefix:] @ w["lm_head.weight"].T)
        halting.append(w["q_head.weight"] @ z_h[0] + w["q_head.bias"])
    return np.array(logits), np.array(halting)
