"""Seeded damage to a valid file."""

import random
import re

_TOKENS = [
    "",
    "0",
    "-1",
    "1e308",
    "1e-320",
    "nan",
    "inf",
    "999999999999999999999",
    "'",
    "/",
    "]",
    "[",
    "x",
    ";",
    ",",
    "2",
    "4",
    "\0",
    "é",
    "3.5",
    "-",
    "{",
    "*a",
    ":",
]


def mutations(text, count):
    for seed in range(count):
        draw, lines = random.Random(seed), text.splitlines(keepends=True)
        line, kind = draw.randrange(len(lines)), draw.randrange(8)
        if kind == 0:
            yield text[: draw.randrange(len(text))]
        elif kind == 1:
            yield "".join(lines[:line] + lines[line + 1 :])
        elif kind == 2:
            yield "".join([*lines[:line], draw.choice(lines), *lines[line:]])
        elif kind == 3:
            at = draw.randrange(len(text))
            yield text[:at] + draw.choice(_TOKENS) + text[at + 1 :]
        else:
            word = draw.choice(list(re.finditer(r"[\w.]+", text)))
            yield text[: word.start()] + draw.choice(_TOKENS) + text[word.end() :]
