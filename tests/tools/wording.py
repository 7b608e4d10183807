"""The definitions of wording in plain Python, and texts to try them on."""

import json
import random
import unicodedata
from pathlib import Path

UNSPACED = ("CJK UNIFIED", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR")
VOCABULARIES = [
    [f"{stem}{number}" for stem in ("Word", "ﬁle", "straße") for number in range(60)],
    [a + b for a in "бвгдЖЗклмн" for b in ("а", "ол", "ие", "ую", "ым", "ость")],
    list("的一是不了人我在有他这为之大来以个中上们到说国和地也子时道出而要于就下得可你年生"),
    [a + b for a in "कखगचजटतदनपबमरलसह" for b in ("ा", "ि", "ीं", "ुर")],
]


def words(text):
    found, word = [], ""
    for character in unicodedata.normalize("NFKC", text).lower():
        is_letter = unicodedata.category(character)[0] in "LM" or unicodedata.category(character) == "Nd"
        if is_letter and not unicodedata.name(character).startswith(UNSPACED):
            word += character
            continue
        found += [word] * bool(word) + [character] * is_letter
        word = ""
    return found + [word] * bool(word)


def shingles(texts, ngram=5):
    """Those of one text, or of a tuple of them together."""
    pooled = set()
    for text in texts if isinstance(texts, tuple) else (texts,):
        own = words(text or "")
        pooled |= {tuple(own[at : at + ngram]) for at in range(max(len(own) - ngram, 0) + 1) if own}
        pooled |= {text} if text and not own else set()
    return pooled


def jaccard(a, b):
    return len(a & b) / len(a | b) if a and b else None


def document(choose, length):
    chosen = choose.choices(choose.choice(VOCABULARIES), k=length)
    return [word + choose.choice([" ", " ", ", ", "\n", " - "]) for word in chosen]


def documents(count, seed=0, crowd=0):
    """Texts in four scripts with edited copies, `crowd` near copies of one more, and some that have no words."""
    choose = random.Random(seed)
    made = []
    while len(made) < count:
        made.append(document(choose, choose.choice([2, 8, 40, 90])))
        for _ in range(choose.choice([0, 0, 1, 3])):
            copy = list(choose.choice(made[-2:]))
            for _ in range(choose.choice([0, 1, 1, 2, 4])):
                copy[choose.randrange(len(copy))] = f"edit{choose.randrange(99)} "
            made.append(copy)
    template = document(choose, 70)
    made += [[*template, *document(choose, choose.choice([1, 6, 12]))] for _ in range(crowd)]
    texts = ["".join(parts) for parts in made] + [None, "", "🎉🎉", "🎉🎉", "🎈", None, ""]
    choose.shuffle(texts)
    return texts


def kept_by(rule, rows, matches, is_known=lambda row: False):
    """The rows that `rule` keeps. `matches` takes the row ahead first."""
    if rule != "components":
        kept = []
        for row in range(rows):
            ahead = kept if rule == "greedy" else range(row)
            kept += [row] * (not is_known(row) and not any(matches(other, row) for other in ahead))
        return kept
    first = list(range(rows))
    for row in range(rows):
        joined = {first[other] for other in range(row) if matches(other, row)} | {row}
        first = [min(joined) if own in joined else own for own in first]
    known = {first[row] for row in range(rows) if is_known(row)}
    return sorted(set(first) - known)


def write(path, **columns):
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def read(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]
