"""Rewrites a C file so that it holds all its mutants, of which the global `bms_mutant` switches one on."""

import copy
import re
from collections import Counter
from pathlib import Path

from pycparser import CParser, c_ast
from pycparser.c_generator import CGenerator

MOST_MUTANTS = 4096
SWITCH = f"int bms_mutant = -1; char bms_reached[{MOST_MUTANTS}];"
_PRELUDE = "extern int bms_mutant; extern char bms_reached[];\n#define MUTANT(n) (bms_reached[n] = 1, bms_mutant == n)"
_OTHER = {
    "<": ">=",
    ">": "<=",
    "<=": ">",
    ">=": "<",
    "==": "!=",
    "!=": "==",
    "&&": "||",
    "||": "&&",
    "+": "-",
    "-": "+",
}
_OTHER_CALL = {"smaller": "larger", "larger": "smaller"}
_DIRECTIVE = re.compile(r"^#(?:.*\\\n)*.*$", re.MULTILINE)


class _Mutator(CGenerator):
    """Each mutant's name is added to `names`, where its place is its number."""

    def __init__(self, names: list[str]) -> None:
        super().__init__()
        self._names, self._function, self._seen = names, "", Counter[str]()
        self._plain = CGenerator(reduce_parentheses=True).visit

    def _either(self, node: c_ast.Node, mutant: str, change: str, sound: str) -> str:
        name = f"{self._function}: {self._plain(node)} [{change}]"
        self._seen[name] += 1
        self._names.append(name if self._seen[name] == 1 else f"{name} {self._seen[name]}")
        return f"(MUTANT({len(self._names) - 1}) ? ({mutant}) : ({sound}))"

    def visit_FuncDef(self, node: c_ast.FuncDef) -> str:
        self._function = node.decl.name
        return super().visit_FuncDef(node)

    def visit_BinaryOp(self, node: c_ast.BinaryOp) -> str:
        sound = super().visit_BinaryOp(node)
        other = "/" if node.op == "*" else _OTHER.get(node.op)
        if not other:
            return sound
        return self._either(
            node, self._plain(c_ast.BinaryOp(other, node.left, node.right)), f"{node.op} to {other}", sound
        )

    def visit_FuncCall(self, node: c_ast.FuncCall) -> str:
        sound = super().visit_FuncCall(node)
        if not (other := _OTHER_CALL.get(node.name.name)):
            return sound
        mutant = copy.copy(node)
        mutant.name = c_ast.ID(other)
        return self._either(node, self._plain(mutant), f"to {other}", sound)

    def _generate_stmt(self, node: c_ast.Node, add_indent: bool = False) -> str:
        if isinstance(node, c_ast.Assignment | c_ast.FuncCall):
            return self._either(node, "(void)0", "left out", f"(void)({self.visit(node)})") + ";\n"
        return super()._generate_stmt(node, add_indent)


def with_mutants(source: Path, names: list[str]) -> str:
    """An operator is turned round, `smaller` and `larger` are swapped, or a statement is left out."""
    text = re.sub(r"/\*.*?\*/", "", source.read_text(), flags=re.DOTALL)
    headers = "".join(path.read_text() for path in Path("kernels").rglob("*.h"))
    types = sorted({"uint64_t", *re.findall(r"^(?:typedef .*)?} (bms_\w+);", headers, re.MULTILINE)})
    code = _DIRECTIVE.sub("", text).replace("BMS_INLINE", "static inline")
    tree = CParser().parse("".join(f"typedef int {name};" for name in types) + code)
    del tree.ext[: len(types)]
    return "\n".join([*_DIRECTIVE.findall(text), _PRELUDE, _Mutator(names).visit(tree)])
