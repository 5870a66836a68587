"""Parses, rewrites and compiles made-up modules, as a linter or a build does. The argument is the number of functions."""

import ast
import json
import random
import sys
import zlib

FUNCTIONS_IN_MODULE = 50
generator = random.Random(1)


def below(bound):
    # Of the generator's methods, only this one is promised to stay the same from version to version.
    return int(generator.random() * bound)


def expression(depth):
    kind = below(6) if depth > 0 else below(2)
    if kind == 0:
        return f"name_{below(40)}"
    if kind == 1:
        return repr("text " * below(1 + below(12)))
    left, right = expression(depth - 1), expression(depth - 1)
    return (f"({left} + {right})", f"call({left}, key={right})", f"[{left}, {right}]", f"{{{left}: {right}}}")[kind - 2]


def function(number):
    body = "".join(f"    name_{below(40)} = {expression(3)}\n" for _ in range(1 + below(1 + below(12))))
    return f"def function_{number}(name_0, name_1):\n{body}    return {expression(2)}\n"


class Renamer(ast.NodeTransformer):
    def __init__(self):
        self.uses = {}

    def visit_Name(self, node):
        self.uses.setdefault(node.id, []).append({"line": node.lineno, "column": node.col_offset})
        return ast.copy_location(ast.Name(node.id.upper(), node.ctx), node)


def main(count):
    digest, trees = 0, []
    for first in range(0, count, FUNCTIONS_IN_MODULE):
        source = "\n".join(map(function, range(first, min(first + FUNCTIONS_IN_MODULE, count))))
        renamer = Renamer()
        trees.append(renamer.visit(ast.parse(source)))
        code = compile(trees[-1], "module", "exec")
        index = json.loads(json.dumps(renamer.uses))
        digest = zlib.crc32(repr((code.co_names, sorted(index.items()))).encode(), digest)
    for tree in trees:
        digest = zlib.crc32(ast.unparse(tree).encode(), digest)
    print(digest)


main(int(sys.argv[1]))
