"""Sorting the lines of a pose graph's file by their tags. # starts a comment."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from .graph_tags import PYFG, TAGS, Role, Tag, unread_format
from .text import check_last_number, fault, number, open_text, words_of

_ID = re.compile(r"[-+]?[0-9]{1,40}")
_PEERS = 60  # earlier lines, whose digits show whether the last number was cut short


@dataclass
class Records:
    """The lines of one tag."""

    lines: list[int] = field(default_factory=list)
    ids: list[list[int]] = field(default_factory=list)
    numbers: list[list[float]] = field(default_factory=list)
    last_words: list[str] = field(default_factory=list)


def read_records(path: Path) -> tuple[int, dict[str, Records], dict[int, int]]:
    """The dimension, the records of each tag, and the line of each fixed id."""
    dimension, first_line, found = 0, 0, defaultdict[str, Records](Records)
    fixes, defined = dict[int, int](), dict[tuple[Role, int], int]()
    with open_text(path) as file:
        for line, text in enumerate(file, start=1):
            # Files that were joined may have a byte-order mark on any line.
            if not (words := words_of(text.partition("#")[0].lstrip("\ufeff"))):
                continue
            name = words[0].upper()
            if name == "FIX":
                if len(words) == 1:
                    raise fault(path, line, "FIX needs the id of a pose.")
                fixes |= {_id(word, path, line): line for word in words[1:]}
                continue
            if name == "EQUIV":  # TORO may merge these two poses, but their edge is in the file anyway
                continue
            if (tag := TAGS.get(name)) is None:
                raise _unknown(words, path, line)
            records = found[name]
            ids, numbers = _parse(tag, words, _count(name, words, records), path, line)
            if not dimension:
                dimension, first_line = tag.dimension, line
            if tag.dimension != dimension:
                problem = f"{name} is {tag.dimension}-D, but line {first_line} is {dimension}-D."
                raise fault(path, line, problem)
            if len(ids) == 1 and (first := defined.setdefault((tag.role, ids[0]), line)) != line:
                problem = f"{tag.role.name.lower()} {ids[0]} already has a vertex, on line {first}."
                raise fault(path, line, problem)
            if tag.role is Role.EDGE and ids[0] == ids[1]:
                raise fault(path, line, f"the edge joins pose {ids[0]} to itself.")
            if text.endswith(words[-1]):  # the file ends inside or just after this number
                check_last_number(text, records.last_words[-_PEERS:], path, line)
            records.lines.append(line)
            records.ids.append(ids)
            records.numbers.append(numbers)
            records.last_words.append(words[-1])
    return dimension, found, fixes


def _unknown(words: list[str], path: Path, line: int) -> ValueError:
    word, known = repr(words[0][:40]), f"{', '.join(TAGS)}, EQUIV and FIX"
    if name := unread_format(words):
        return fault(path, line, f"{word} is from {name}, which cannot be read here. The tags are {known}.")
    return fault(path, line, f"unknown tag {word}. The tags are {known}, followed by spaces.")


def _count(name: str, words: list[str], before: Records) -> int:
    """The numbers that must follow the ids."""
    tag = TAGS[name]
    if name == "EDGE3":
        # Its information may be left out, but only everywhere: otherwise a line was cut short.
        first = len(before.numbers[0]) if before.numbers else len(words) - 3
        if first == tag.values:
            return first
    return tag.values + tag.entries


def _parse(tag: Tag, words: list[str], count: int, path: Path, line: int) -> tuple[list[int], list[float]]:
    """The ids and the other numbers of a line."""
    ids = tag.ids
    if len(words) != 1 + ids + count or not all(map(_ID.fullmatch, words[1 : 1 + ids])):
        raise _misshapen(tag, words, count, path, line)
    rest = words[1 + ids :]
    try:
        numbers = list(map(float, rest))
        clean = math.isfinite(sum(numbers)) and "_" not in "".join(rest)
    except ValueError:
        clean = False
    if not clean:  # the slow way, which knows more spellings and names the fault
        numbers = [number(word, path, line) for word in rest]
    return list(map(int, words[1 : 1 + ids])), numbers


def _misshapen(tag: Tag, words: list[str], count: int, path: Path, line: int) -> ValueError:
    if unread_format(words) == PYFG:  # it shares g2o's tags
        problem = f"the line is in {PYFG}, which cannot be read here. Convert the file to g2o's format."
    elif len(words) != 1 + tag.ids + count:
        needs = f"{'an id' if tag.ids == 1 else 'two ids'} and {count} numbers, {tag.ids + count} in all"
        problem = f"{tag.format}'s {words[0].upper()} needs {needs}, but has {len(words) - 1}."
    else:
        return _not_an_id(next(word for word in words[1:] if not _ID.fullmatch(word)), path, line)
    return fault(path, line, problem)


def _id(word: str, path: Path, line: int) -> int:
    """Never through a float, which would merge GTSAM's 64-bit keys."""
    if not _ID.fullmatch(word):
        raise _not_an_id(word, path, line)
    return int(word)


def _not_an_id(word: str, path: Path, line: int) -> ValueError:
    return fault(path, line, f"the id {word[:40]!r} is not a whole number.")
