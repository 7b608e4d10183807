"""The report, as a person sees it in a browser."""

import json
import random
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from browser import Browser, find_chromium
from scenes import encoded, scene
from test_picture_folders import picture
from test_webdataset import write_tar

JACCARD = ("--metric", "jaccard", "--text", "text", "--window", "exact", "--report", "r.html")
VISIBLE = "e.checkVisibility()"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    binary = find_chromium()
    if not binary:
        pytest.skip("Chromium is not installed; run scripts/setup.sh tests, or name it in $CHROMIUM")
    started = Browser(binary, tmp_path_factory.mktemp("profile"))
    yield started
    started.close()


def words(seed, count):
    chance = random.Random(seed)
    return ["".join(chance.choices("abcdefghijklmnop", k=6)) for _ in range(count)]


def write(path, texts):
    Path(path).write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    return path


def marks(browser):
    return [browser.each(f".band .{side} mark") for side in ["dropped", "kept"]]


def fits(browser):
    return browser.evaluate("document.documentElement.scrollWidth <= document.documentElement.clientWidth")


@pytest.mark.parametrize("apart", [40, 1500], ids=["diffed", "by shared runs"])
def test_a_long_text_is_shown_around_the_words_that_differ(sieve, browser, apart):
    kept = ["Licence", *words(1, 3000)]
    dropped = list(kept)
    dropped[1000] = "changed"
    dropped[1000 + apart : 1000 + apart] = ["three", "new", "words"]
    sieve.dedup(write("in.jsonl", [" ".join(kept), " ".join(dropped)]), *JACCARD)
    browser.open("r.html")
    assert marks(browser) == [["changed", "three new words"], [kept[1000]]]
    for shown in browser.each(".band .text"):
        assert "Licence" not in shown and len(shown) < 700
        assert kept[999] in shown and kept[999 + apart] in shown and kept[1000 + apart] in shown
    note = browser.each(".band .pair p")[0]
    assert "differ in 2 places" in note and "moved or repeated" not in note


@pytest.mark.parametrize("order", [[0, 2, 1], [0, 1, 2, 0, 1, 2]], ids=["moved", "repeated"])
def test_a_note_says_when_the_marks_are_not_the_whole_difference(sieve, browser, order):
    passages = [" ".join(words(seed, 1000)) for seed in range(3)]
    dropped = ["first", *(passages[at] for at in order), "last"]
    sieve.dedup(write("in.jsonl", [" ".join(passages), " ".join(dropped)]), *JACCARD)
    browser.open("r.html")
    assert marks(browser) == [["first", "last"], []]
    assert "moved or repeated" in browser.each(".band .pair p")[0]


@pytest.mark.parametrize(
    "kept, dropped, expected, note",
    [
        (
            "今日は晴れです。" * 90,
            "今日は晴れです。" * 50 + "今日は雨れです。" + "今日は晴れです。" * 39,
            [["雨"], ["晴"]],
            "1 place",
        ),
        ("if a < b: return café", "if a > b: return café", [[">"], ["<"]], "1 place"),
        ("one two", "one\n  two", [[], []], "only in their spacing"),
        ("One two", "ONE  TWO", [[], []], "only in their case"),
        ("One two", "ONE THREE", [["THREE"], ["two"]], "1 place"),
        ("one two", "one two", [[], []], "the same"),
    ],
    ids=["Japanese", "a sign", "spacing", "case", "case and a word", "equal"],
)
def test_the_smallest_differences_are_told(sieve, browser, kept, dropped, expected, note):
    pq.write_table(pa.table({"text": [kept, dropped], "v": [[1.0, 0.0]] * 2}), "in.parquet")
    sieve.dedup("in.parquet", "--tau", 0.9, "--report", "r.html")
    browser.open("r.html")
    assert marks(browser) == expected and note in browser.each(".band .pair p")[0]


def test_an_insertion_is_shown_beside_its_own_place_when_it_starts_with_a_phrase_from_elsewhere(sieve, browser):
    kept = words(1, 3000)
    dropped = ["first", *kept[:2000], *kept[100:106], "inserted", "here", *kept[2000:]]
    sieve.dedup(write("in.jsonl", [" ".join(kept), " ".join(dropped)]), *JACCARD)
    browser.open("r.html")
    (shown,) = browser.each(".band .kept .text")
    assert f"{kept[1999]} {kept[2000]}" in shown and kept[105] not in shown
    assert browser.each(".band .name", "e.dataset.by + e.textContent") == ["row1", "row0"]


def test_the_passage_that_leaked_is_marked(sieve, browser):
    question = words(2, 20)
    leak = ", ".join(question[:18]).upper()
    write("train.jsonl", [" ".join([*words(3, 2000), leak, *words(4, 2000)])])
    against = ("--against", write("test.jsonl", [" ".join(question)]))
    sieve.dedup("train.jsonl", "--metric", "containment", "--text", "text", *against, "--report", "r.html")
    browser.open("r.html")
    assert marks(browser) == [[leak], [" ".join(question[:18])]]
    assert "has 18 of the reference's 20 words" in browser.each(".band .pair p")[0]


def test_groups_and_more_pairs_open_on_a_click_and_bands_are_finer_near_the_top(sieve, browser):
    # Each group has an axis of its own, and each dropped row leans from it by a known cosine.
    cosines = [[0.999 + at / 1e6 for at in range(30)], [0.81, 0.97, 0.985, 0.995, 1.0]]
    vectors = []
    for group, own in enumerate(cosines):
        for cosine in [1.0, *own]:
            vector = np.zeros(64)
            vector[[group, 2 + len(vectors)]] = cosine, (1 - cosine**2) ** 0.5
            vectors.append(vector.tolist())
    pq.write_table(pa.table({"text": [f"row {at}" for at in range(37)], "v": vectors}), "in.parquet")
    sieve.dedup("in.parquet", "--tau", 0.8, "--window", "exact", "--report", "r.html")
    browser.open("r.html")
    assert [heading.removeprefix("Similarity ") for heading in browser.each("h3", "e.firstChild.data")] == [
        *["0.8000 to 0.8400", "0.9600 to 0.9800", "0.9800 to 0.9900", "0.9900 to 0.9980", "0.9980 to 1.0000", "1.0000"]
    ]
    rows = browser.each("table", "[...e.rows].map(row => [row.cells[0].textContent, row.cells[2].textContent])")[0]
    assert rows[-4:] == [["0.9800", "33"], ["0.9900", "32"], ["0.9980", "31"], ["1.0000", "1"]]
    assert sum(browser.each(".band .pair", VISIBLE)) == 9
    browser.click(".band summary")
    assert sum(browser.each(".band .pair", VISIBLE)) == 21
    assert not any(browser.each(".group .pair", VISIBLE))
    browser.click(".group summary")
    assert sum(browser.each(".group .pair", VISIBLE)) == 11
    assert browser.each(".group[open] > p") == ["19 more are not shown."]


def test_a_users_text_stays_text_and_fits_a_narrow_dark_screen(sieve, browser):
    hostile = '</span></details><img src="x.png" onerror="document.title=1"><script>document.title=2</script>{{ 7 }}'
    texts = [hostile + " kept " + "w" * 300, hostile + " <mark>dropped " + "w" * 300]
    name = "<b>" + "n" * 120 + ".parquet"
    pq.write_table(pa.table({"id": [hostile, hostile + "2"], "text": texts, "v": [[1.0, 0.0]] * 2}), name)
    pq.write_table(pa.table({"v": [[0.0, 1.0]]}), "seen.parquet")
    options = ("--against", "seen.parquet", "--text", "text", "--column", "v")
    sieve.dedup(name, "--tau", 0.9, *options, "--report", "r.html")
    browser.open("r.html", width=360, scheme="dark")
    assert browser.evaluate("document.title") == f"Duplicates in {name}" and not browser.each("script, img")
    assert browser.each(".band .text") == texts[::-1]
    assert browser.each(".band .name bdi:first-child") == [hostile + "2", hostile]
    browser.click(".group summary")
    assert fits(browser) and browser.each("body", "getComputedStyle(e).color") == ["rgb(255, 255, 255)"]


def test_the_size_is_bounded(sieve):
    texts = []
    for group in range(40):
        base = words(group, 1000)
        texts += [" ".join(base[: 1000 - cut] + words(100 + cut, cut)) for cut in [0, 0, 1, 4, 8, 15, 30, 50, 75, 100]]
    assert sieve.dedup(write("in.jsonl", texts), *JACCARD)["dropped"] == 360
    assert Path("r.html").stat().st_size < 500_000 < Path("in.jsonl").stat().st_size / 5


def test_a_gallery_shows_which_picture_is_kept(sieve, browser):
    for name, seed, size in [("a.jpg", 1, (320, 240)), ("b.png", 1, (640, 480)), ("c.webp", 1, (160, 120))]:
        picture(f"photos/{name}", seed, size)
    picture("photos/other.png", 2)
    Path("photos/a.txt").write_text("a caption")
    sieve.dedup("photos/", "--image", "--report", "r.html")
    for width in [1200, 360]:
        browser.open("r.html", width)
        assert fits(browser)
    assert browser.each(".members .kept .name") == ["photos/b.png"]
    assert sorted(browser.each(".members .dropped .name")) == ["photos/a.jpg", "photos/c.webp"]
    kilobytes = Path("photos/b.png").stat().st_size / 1000
    assert browser.each(".members .kept .size") == [f"640 × 480, {kilobytes:.1f} kB"]
    assert browser.each(".members .kept img", "[e.naturalWidth, e.naturalHeight]") == [[224, 168]]
    assert len(browser.each(".band img")) == 4 and all(browser.each("img", "e.naturalWidth"))
    assert "a caption" in browser.each(".members .text")


def test_a_gallery_of_a_tar_against_a_folder(sieve, browser):
    picture("seen/first.png", 1)
    picture("seen/second.png", 2)
    write_tar("new.tar", [("k.png", Path("seen/second.png").read_bytes()), ("l.png", b"broken")])
    sieve.dedup("new.tar", "--image", "--against", "seen/", "--report", "r.html")
    browser.open("r.html")
    assert browser.each(".band .name") == ["k in new.tar", "seen/second.png in seen/ (reference)"]
    dropped, kept = browser.each(".band img", "e.src")
    assert dropped == kept


@pytest.mark.parametrize("form", ["bytes", "dictionary", "paths", "struct", "struct of paths"])
def test_a_gallery_of_a_column_against_another_table(sieve, browser, form):
    files = {
        "small.png": (1, (160, 120)),
        "large.png": (1, (640, 480)),
        "new.png": (2, (64, 48)),
        "old.png": (2, (96, 72)),
    }
    for name, (seed, size) in files.items():
        picture(f"set/{name}", seed, size)
    Path("set/broken.png").write_bytes(b"<b>no picture")

    def save(path, names):
        stored = [Path("set", name).read_bytes() for name in names]
        column = {
            "bytes": stored,
            "dictionary": pa.array(stored).dictionary_encode(),
            "paths": names,
            "struct": [{"bytes": own, "path": name} for own, name in zip(stored, names, strict=True)],
            "struct of paths": [{"bytes": None, "path": name} for name in names],
        }[form]
        notes = {"caption": [f"of {name}" for name in names], "licence": ["Long, and the same. " * 9] * len(names)}
        pq.write_table(pa.table({"Shot": column, **notes}), path, row_group_size=1)

    save("set/in.parquet", ["broken.png", "small.png", "large.png", "new.png"])
    save("set/seen.parquet", ["old.png"])
    sieve.dedup("set/in.parquet", "--image", "Shot", "--against", "set/seen.parquet", "--report", "r.html")
    browser.open("r.html")
    sizes = [size.split(",")[0] for size in browser.each(".members .size")]
    shown = dict(zip(browser.each(".members .text"), sizes, strict=True))
    assert shown == {f"of {name}": "{} × {}".format(*size) for name, (_, size) in files.items()}
    assert sorted(browser.each(".members .kept .text")) == ["of large.png", "of old.png"]
    assert len(browser.each("img")) == 8 and all(browser.each("img", "e.naturalWidth"))
    folder = "set/" if "paths" in form else ""
    named = [] if form in ("bytes", "dictionary") else sorted(folder + name for name in files)
    assert sorted(browser.each(".members .file")) == named
    assert len(browser.each(".failures li")) == 1


def test_a_gallery_shows_the_pictures_of_a_corpus(sieve, browser):
    picture("monday/a.png", 1, (96, 72))
    picture("tuesday/b.png", 1, (64, 48))
    daily = ("--image", "--against", "corpus.lance", "--append")
    sieve.dedup("monday/", *daily)
    sieve.dedup("tuesday/", *daily, "--report", "r.html")
    browser.open("r.html")
    assert browser.each(".band img", "e.naturalWidth") == [64, 96]


def test_pictures_are_shown_beside_the_vectors_that_were_made_from_them(sieve, browser):
    images = [{"bytes": encoded(scene(seed, (64, 48))), "path": None} for seed in (1, 2)]
    pq.write_table(pa.table({"image": images, "clip": [[1.0, 0.0], [1.0, 0.1]]}), "in.parquet")
    sieve.dedup("in.parquet", "--tau", 0.9, "--report", "r.html")
    browser.open("r.html")
    assert browser.each(".band img", "e.naturalWidth") == [64, 64]


def test_a_gallery_does_not_grow_with_the_input(sieve):
    files = [encoded(scene(seed, (64, 48))) for seed in range(12)]
    sizes = []
    for copies in 15, 60:
        pq.write_table(pa.table({"image": files * copies}), "in.parquet")
        assert sieve.dedup("in.parquet", "--image", "--report", "r.html", "--force")["kept"] == 12
        # The copies of one pair are shown once.
        assert Path("r.html").read_text().count("<img") == 2 * 12 + 10 * 12
        sizes.append(Path("r.html").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]
