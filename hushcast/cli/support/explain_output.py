"""The story that `hushcast explain` prints."""

import re
import shutil
import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

import click
from rich.cells import cell_len

from hushcast.cli.support.plan_output import sum_of
from hushcast.cli.support.running import counted, size
from hushcast.cli.support.scheme_option import scheme_name
from hushcast.coding.display import MARK, excerpt, matrix_lines, row_labels
from hushcast.coding.labels import client_labels, reader_labels
from hushcast.coding.masking.groups import MAX_LINKED_ROWS
from hushcast.coding.plans import on_A, sums
from hushcast.lab.explanation import Explanation, Round

_NARROWEST = 60
_WIDEST = 100
_INDENT = "   "
_GAP = 3  # between two matrices
_COST_LINE = "{:<12} {:>5} {:>18} {:>5} {:>12} {:>10}"
_SIGN = re.compile(r" ([=+/]) ")
_MOST_TERMS = 6  # of a sum or a list


def show_explanation(told: Explanation) -> None:
    story = _Story(told, max(_NARROWEST, min(shutil.get_terminal_size().columns, _WIDEST)) - len(_INDENT))
    sections = {
        "Who wants and has what": story.needs(),
        "The matrix G": story.G(),
        "The conventional code A, and the limited code A_k = P A": story.codes(),
        "The payloads Y_k = A_k B, which all clients hear": story.payloads(),
        "Each client's private rows, and how it decodes": story.decoding(),
        "Beyond the paper: masks in place of P": story.masks(),
        "What it costs": story.costs(),
        f"What {story.curious} can prove about the others": story.findings(),
    }
    for number, (title, parts) in enumerate((each for each in sections.items() if each[1]), 1):
        click.secho(("\n" if number > 1 else "") + f"{number}. {title}", bold=True)
        click.echo(textwrap.indent("\n".join(parts), _INDENT))


class _Story:
    """Writes each section, for lines of `width` characters."""

    def __init__(self, told: Explanation, width: int) -> None:
        self._told = told
        self._width = width
        self._b = told.message_labels
        self._y = row_labels(told.code.T_k)
        self._readers = [f"client {label}" for label in reader_labels(told.instance)]
        self.curious = f"client {client_labels(told.instance)[told.curious]}"

    def needs(self) -> list[str]:
        instance = self._told.instance
        lines = [
            f"client {label} wants {self._listed(client.wants)}, and has {self._listed(sorted(client.has))}"
            for label, client in zip(client_labels(instance), instance.real_clients(), strict=True)
        ]
        library = counted(instance.messages, "message")
        intro = f"The server has {library}. {MARK} marks what belongs to the curious {self.curious}."
        return [self._prose(intro), self._lines(excerpt(lines, [self._told.curious]))]

    def G(self) -> list[str]:
        told = self._told
        intro = (
            "A client's row has 1 at what it wants, and * at what it has. The server sets each * to 0 or 1, "
            f"so that the rank is low. Here that rank is T = {told.code.T}."
        )
        matrices = {"G with its stars": told.instance.fitting_matrix(), "G completed": told.code.G}
        return [
            self._prose(intro),
            self._side_by_side(
                [title, *matrix_lines(matrix, self._readers, self._b, self._width, told.curious_readers)]
                for title, matrix in matrices.items()
            ),
        ]

    def codes(self) -> list[str]:
        told = self._told
        code = self._told.code
        A = code.A
        a = row_labels(len(A), "a")
        intro = (
            f"The rows of A span G. P, from {scheme_name(told.scheme)}, recombines them so that "
            f"each row of G is the sum of at most k = {code.k} of the new rows. "
            f"There are T_k = {code.T_k} of those."
        )
        return [
            self._prose(intro),
            self._side_by_side(
                [
                    ["A", *matrix_lines(A, a, self._b, self._width)],
                    ["P", *matrix_lines(told.P, self._y, a, self._width, told.curious_rows)],
                    ["A_k", *matrix_lines(code.A_k, self._y, self._b, self._width, told.curious_rows)],
                ]
            ),
        ]

    def payloads(self) -> list[str]:
        lines = [
            f"{label} = {sum_of(_first_terms([self._b[column] for column in row]))}"
            for label, row in zip(self._y, self._told.code.rows, strict=True)
        ]
        intro = f"B holds the messages, here files of {size(self._told.message_bytes)}, and + is XOR."
        return [self._prose(intro), self._lines(excerpt(lines, self._told.curious_rows))]

    def decoding(self) -> list[str]:
        code = self._told.code
        lines = []
        clients = zip(
            self._readers, self._told.instance.clients, code.reads, sums(code.rows, code.reads), strict=True
        )
        for label, client, read, g in clients:
            rows = _first_terms([self._y[row] for row in read])
            held = _first_terms([self._b[column] for column in sorted(g - {client.wants})], most=3)
            lines.append(f"{label} is told {_and(rows)}: {self._b[client.wants]} = {sum_of([*rows, *held])}")
        intro = "It adds up its rows, and cancels the messages that it has."
        return [self._prose(intro), self._lines(excerpt(lines, self._told.curious_readers))]

    def masks(self) -> list[str]:
        """Nothing, unless some client adds up several rows of A."""
        told = self._told
        D = on_A(self._told.code).reads
        if "masked" not in told.rounds or max(map(len, D)) == 1:
            return []
        if (masks := told.masks) is None:
            return [self._prose(f"The sums link over {MAX_LINKED_ROWS} rows of A, so masks need more rows.")]
        a = row_labels(masks.patterns.shape[1], "a")
        linked = {row for read in D if len(read) > 1 for row in read}
        used = [seed for seed, pattern in enumerate(masks.patterns) if pattern[sorted(linked)].any()]
        s = dict(zip(used, row_labels(len(used), "s"), strict=True))
        lines = []
        for label, read in zip(self._readers, D, strict=True):
            seeds = [s[seed] for seed in used if masks.patterns[seed, list(read)].sum() % 2]
            rows = sum_of(_first_terms([a[row] for row in read], most=3))
            given = _and(_first_terms(seeds, most=3)) if seeds else "no seed"
            lines.append(f"{label} is told what {rows} holds, and gets {given}")
        own = [place for place, seed in enumerate(used) if seed in masks.seeds[told.curious]]
        intro = (
            "Masked mode sends the rows of A, and adds each seed's key stream to the rows where its pattern "
            "is 1. A client gets the seeds that do not cancel in its own sum. The rest hide every other sum."
        )
        patterns = ["Patterns", *matrix_lines(masks.patterns[used], list(s.values()), a, self._width, own)]
        return [
            self._prose(intro),
            self._side_by_side([patterns]),
            "",
            self._lines(excerpt(lines, told.curious_readers)),
        ]

    def costs(self) -> list[str]:
        table = [_COST_LINE.format("mode", "rows", "by formula", "/ C", "multicast", "private")]
        for mode, each in reversed(list(self._told.rounds.items())):
            report = each.report
            name = "C" if mode == "conventional" else "C_k"
            bits = report.formula_bits
            measured = report.measured_bytes
            formula = f"{name} = {bits[name] // 8:,}", f"{bits[name] / bits['C']:.2f}"
            at_sockets = f"{measured['multicast'] + measured['repair']:,}", f"{measured['private']:,}"
            table.append(_COST_LINE.format(mode, report.T_k, *formula, *at_sockets))
        intro = (
            "For n clients and m messages of F bits, the paper counts C = T(F + m) and C_k = nkm + T_k F. "
            "The table has them in bytes, beside the bytes of a real round in each mode."
        )
        return [self._prose(intro), self._lines(table)]

    def findings(self) -> list[str]:
        rounds = self._told.rounds
        paragraphs = (
            ("conventional: the headers show everyone all of A.", rounds.get("conventional")),
            ("clear, the paper's protocol: a client is told only its own rows.", self._told.papers_round),
            (
                "clear, if it has a copy of the library: it works out which files add up to each payload.",
                rounds.get("clear"),
            ),
            (
                "sealed: each row is encrypted under its own key, so the library does not help.",
                rounds.get("sealed"),
            ),
            ("masked: as sealed, but it is told only the sum of its rows.", rounds.get("masked")),
        )
        return [
            self._prose(f"- {how} {self._conclusion(each)}", hanging=2) for how, each in paragraphs if each
        ]

    def _conclusion(self, played: Round) -> str:
        known = counted(played.rows_known, "sum") if played.report.mode == "masked" else played.rows_known
        sentences = [f"It is sure of {known} of the {counted(played.report.T_k, 'row')}."]
        if played.wanted:
            share = f"{len(played.wanted)} of their {counted(played.requests, 'request')}"
            sentences.append(f"It proves that others want {self._listed(played.wanted)}: {share}.")
        else:
            sentences.append("It proves no request.")
        if played.not_wanted:
            sentences.append(f"It proves that nobody wants {self._listed(played.not_wanted, 'or')}.")
        else:
            sentences.append("It rules out no message.")
        return " ".join(sentences)

    def _listed(self, columns: Iterable[int], conjunction: str = "and") -> str:
        return _and(_first_terms([self._b[column] for column in columns]), conjunction)

    def _prose(self, text: str, hanging: int = 0) -> str:
        """A paragraph, in which no formula is broken at its signs."""
        joined = _SIGN.sub("\0\\1\0", text)
        return textwrap.fill(joined, self._width, subsequent_indent=" " * hanging).replace("\0", " ")

    def _lines(self, lines: Iterable[str]) -> str:
        wrapper = textwrap.TextWrapper(self._width, initial_indent=" " * 2, subsequent_indent=" " * 4)
        return "\n".join(map(wrapper.fill, lines))

    def _side_by_side(self, blocks: Iterable[Sequence[str]]) -> str:
        """Blocks of lines, beside each other if all fit, and else below each other. A blank line leads."""
        widths = {tuple(block): max(map(cell_len, block)) + _GAP for block in blocks}
        if sum(widths.values()) - _GAP > self._width:
            return "\n".join(line for block in widths for line in ("", *block))
        lines = [""]
        for parts in zip_longest(*widths, fillvalue=""):
            cells = zip(parts, widths.values(), strict=True)
            lines.append("".join(part + " " * (width - cell_len(part)) for part, width in cells).rstrip())
        return "\n".join(lines)


def _first_terms(terms: list[str], most: int = _MOST_TERMS) -> list[str]:
    return terms if len(terms) <= most + 1 else [*terms[:most], f"{len(terms) - most:,} others"]


def _and(items: Sequence[str], conjunction: str = "and") -> str:
    if len(items) <= 1:
        return items[0] if items else "nothing"
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}"
