import ast
from pathlib import Path

import kalmannet_ofdm

LAYERS = [
    {"errors", "_tensors", "_random", "_settings", "_resources"},
    {"kalman", "phy"},
    {"channels", "priors"},
    {"receivers", "prediction"},
]


def test_imports_point_one_way():
    root = Path(kalmannet_ofdm.__file__).parent
    level = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    edges = set()
    for file in root.rglob("*.py"):
        own = file.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("kalmannet_ofdm."):
                edges.add((own, node.module.split(".")[1]))
    upward = {(a, b) for a, b in edges if a != b and a in level and level.get(b, 99) >= max(level[a], 1)}
    assert ("receivers", "kalman") in edges and upward == set()
