"""Random patterns and trees, made of all that git treats specially."""

from hushcast.content.names import all_parents, parents

LETTERS = [*"aaaabbbz1A.-!^#[]:*?\\ \t\r\n\x0b", "\u00e9", "\u4e2d"]
WILDCARDS = ["*", "*", "*", "**", "**", "***", "?", "?", "/", "/", "/**/", "**/", "\\/", "\\", "\\ ", " "]
CLASSES = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit nope".split()  # noqa: SIM905
IN_BRACKETS = [*"abz1--!^[]]:/\\\t", "\u00e9", "a-z", "z-a", "+-9", "\\]", "[:", ":]"]


def random_tree(rng, letters=LETTERS):
    """Whether each name is a folder."""
    leaves = ["".join(rng.choices(letters, k=rng.choice([1, 1, 2, 3]))) for _ in range(12)]
    leaves = ["a", "b", "ab", *(leaf for leaf in leaves if leaf.strip("."))]
    names = {"/".join(rng.choices(leaves, k=rng.randint(1, 4))) for _ in range(30)}
    folders = all_parents(names)
    return {name: name in folders for name in sorted(names | folders)}


def random_patterns(rng, tree):
    return [_random_pattern(rng, rng.choice(list(tree))) for _ in range(rng.randint(1, 4))]


def excluded_names(excludes, tree):
    matched = {name for name, is_folder in tree.items() if excludes.matches(name, is_folder)}
    return {name for name in tree if matched.intersection([name, *parents(name)])}


def _random_pattern(rng, name):
    """It is made from a name, so that it often matches or nearly does."""
    pieces = [_disguised(rng, each) for each in rng.choice([name, name.rpartition("/")[2]])]
    for _ in range(rng.choice([0, 0, 1, 2])):
        pieces.insert(rng.randint(0, len(pieces)), rng.choice(WILDCARDS))
    start = rng.choice(["", "", "", "!"]) + rng.choice(["", "", "/"])
    return start + "".join(pieces) + rng.choice(["", "", "", "", "/", "  ", "/ "])


def _disguised(rng, character):
    if character in "\r\n":
        return rng.choice(["?", "[[:space:]]", "[!a]"])
    items = [*rng.choices([*IN_BRACKETS, character], k=rng.randint(0, 3)), character]
    if rng.random() < 0.4:
        items[-1] = f"[:{rng.choice(CLASSES)}:]"
    rng.shuffle(items)
    bracket = f"[{rng.choice(['', '', '!', '^'])}{''.join(items)}]"
    return rng.choices([character, f"\\{character}", bracket, rng.choice(WILDCARDS)], [6, 1, 2, 2])[0]
