import ast
from collections import Counter
from pathlib import Path

import oe_framework


def test_one_name_means_one_class():
    files = Path(oe_framework.__file__).parent.rglob("*.py")
    nodes = (node for file in files for node in ast.parse(file.read_bytes()).body)
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
