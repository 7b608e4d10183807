"""`--image` and `embed_image` with the built-in descriptor, on files that Pillow writes."""

import json
import os
import subprocess
from pathlib import Path

import lance
import lookalikes
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image, ImageDraw, ImageEnhance
from scenes import encoded, halved, scene

ROOT = Path(__file__).resolve().parents[2]


def write(path, pictures, **columns):
    pq.write_table(pa.table({"id": range(len(pictures)), "image": pictures, **columns}), path, row_group_size=7)


def vectors(sieve, files):
    write("files.parquet", files)
    sieve.run("-q", "-c", "COPY (SELECT embed_image(image) AS v FROM 'files.parquet' ORDER BY id) TO 'v.parquet'")
    return np.array(pq.read_table("v.parquet")["v"].to_pylist())


def dropped(sieve, *arguments):
    """The id that stands for each dropped id."""
    sieve.dedup(*arguments, "--duplicates", "dropped.parquet", "--force")
    table = pq.read_table("dropped.parquet")
    return dict(zip(table["id"].to_pylist(), table["duplicate_of"].to_pylist(), strict=True))


def pairs(count, first=0):
    """A small copy of each scene, and then the scene."""
    pictures = [scene(seed) for seed in range(first, first + count)]
    return [encoded(version, "JPEG") for picture in pictures for version in (halved(picture), picture)]


def test_edited_copies_go_and_the_largest_stays(sieve):
    def marked(picture):
        copy = picture.copy()
        ImageDraw.Draw(copy).text((6, 160), "example.org", fill="red")
        return copy

    edits = [
        halved,
        marked,
        lambda picture: picture.convert("L"),
        lambda picture: ImageEnhance.Brightness(picture).enhance(0.7),
        lambda picture: picture.crop((2, 2, 238, 178)),
        lambda picture: picture.resize((160, 160)),
    ]
    files = []
    for picture in map(scene, range(4)):
        files += [encoded(edit(picture), "JPEG", quality=60) for edit in edits] + [encoded(picture, "JPEG", quality=95)]
    write("in.parquet", files)
    assert dropped(sieve, "in.parquet", "--image") == {at: at // 7 * 7 + 6 for at in range(28) if at % 7 != 6}
    by_id = dropped(sieve, "in.parquet", "--image", "--order-by", "id", "--tau", 0.8)
    assert by_id == {at: at // 7 * 7 for at in range(28) if at % 7}


def test_pictures_that_only_look_alike_all_stay(sieve):
    counts = {"blanks": 12, "flags": 90, "icons": 36}
    pictures = [picture for kind in lookalikes.KINDS for picture in kind(counts.get(kind.__name__, 5))]
    write("in.parquet", [encoded(picture, compress_level=1) for picture in pictures])
    assert dropped(sieve, "in.parquet", "--image") == {}


def test_every_format_and_mode_gives_the_same_vector(sieve):
    picture = scene(0, (250, 203))
    grey = np.asarray(picture.convert("L"), np.uint16)
    files = {format: encoded(picture, format) for format in ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF")} | {
        "progressive": encoded(picture, "JPEG", progressive=True),
        "unsubsampled": encoded(picture, "JPEG", subsampling=0),
        "lossless": encoded(picture, "WEBP", lossless=True),
        "palette": encoded(picture.quantize()),
        "CMYK JPEG": encoded(picture.convert("CMYK"), "JPEG"),
        "CMYK TIFF": encoded(picture.convert("CMYK"), "TIFF", compression="tiff_lzw"),
        "16 bits": encoded(Image.fromarray(grey * 257)),
        "10 bits of 16": encoded(Image.fromarray(grey * 4), "TIFF"),
        "opaque alpha": encoded(picture.convert("LA")),
    }
    turns = [Image.FLIP_LEFT_RIGHT, Image.ROTATE_180, Image.FLIP_TOP_BOTTOM, Image.TRANSPOSE]
    for orientation, turn in enumerate([*turns, Image.ROTATE_90, Image.TRANSVERSE, Image.ROTATE_270], 2):
        exif = Image.Exif()
        exif[0x0112] = orientation
        for format in ("JPEG", "PNG", "WEBP", "TIFF"):
            files[f"{format} turned {orientation}"] = encoded(picture.transpose(turn), format, exif=exif)
    found = vectors(sieve, list(files.values()))
    assert {name for name, score in zip(files, found @ found[0], strict=True) if score < 0.97} == set()
    assert np.allclose(np.linalg.norm(found, axis=1), 1, atol=1e-5)


def test_what_is_transparent_is_white_whatever_its_colour(sieve):
    mask = Image.new("L", (240, 180))
    ImageDraw.Draw(mask).ellipse((30, 10, 200, 150), fill=255)
    cut_out = Image.composite(scene(0), scene(1), mask)
    cut_out.putalpha(mask)
    on_white = Image.composite(scene(0), Image.new("RGB", mask.size, "white"), mask)
    first, second = vectors(sieve, [encoded(cut_out), encoded(on_white)])
    assert (first == second).all()


@pytest.mark.parametrize("metric", [(), ("--metric", "l2", "--tau", 0.3)])
def test_blank_and_animated_pictures_match_only_identical_files(sieve, metric):
    files = [encoded(Image.new("RGB", size, "white")) for size in [(50, 50), (60, 60)]]
    for format in ("GIF", "PNG", "WEBP", "TIFF"):
        files += [encoded(scene(0), format, save_all=True, append_images=[scene(seed)]) for seed in (1, 2)]
    for at, file in enumerate(files * 2):
        Path(f"{at}.picture").write_bytes(file)
    write("in.parquet", [f"{at}.picture" for at in range(20)])
    assert dropped(sieve, "in.parquet", "--image", *metric) == {at + 10: at for at in range(10)}
    assert sieve.dedup("in.parquet", "--image", *metric)["pictures"]["indistinct"] == 20


def test_a_raw_file_is_not_taken_for_its_preview(sieve):
    """The tag 330 of a DNG or a NEF points to the sensor's data."""
    raw = encoded(halved(scene(0)), "TIFF", tiffinfo={330: 8})
    write("in.parquet", [raw, encoded(halved(scene(0)), "TIFF"), encoded(scene(0), "JPEG")])
    assert dropped(sieve, "in.parquet", "--image") == {1: 2}


def test_undecodable_files_are_kept_counted_and_named(sieve):
    jpeg = encoded(scene(0), "JPEG")
    huge = bytearray(encoded(scene(0), "BMP"))
    huge[18:26] = (20_000).to_bytes(4, "little") * 2
    files = {"good": jpeg, "cut": jpeg[:-1500], "huge": bytes(huge), "empty": b"", "also empty": b"", "none": None}
    pq.write_table(pa.table({"key": list(files), "jpg": list(files.values())}), "in.parquet")
    done = sieve.run("dedup", "-q", "--json", "in.parquet", "--image", "-o", "out.parquet")
    summary = json.loads(done.stdout)
    assert (summary["kept"], summary["unusable"], summary["pictures"]["undecodable"]) == (6, 5, 4)
    reasons = {failure["name"]: failure["reason"] for failure in summary["pictures"]["failures"]}
    assert list(reasons) == ["also empty", "cut", "empty", "huge"]
    assert "250 million" in reasons["huge"] and "not a JPEG" in reasons["empty"]
    assert "4 picture(s) cannot be decoded" in done.stderr and "\n  cut: " in done.stderr
    assert pq.read_table("out.parquet") == pq.read_table("in.parquet")

    pq.write_table(pa.table({"data": [jpeg, jpeg, b"no"]}), "bare.parquet", row_group_size=1)
    assert sieve.dedup("bare.parquet", "--image")["pictures"]["failures"][0]["name"] == "row 2 of bare.parquet"
    done = sieve.run("-q", "--format", "csv", "-c", "SELECT count(embed_image(jpg)) FROM 'in.parquet'")
    assert done.stdout.split()[-1] == "1" and "4 picture(s) cannot be decoded" in done.stderr


def test_a_path_that_is_no_local_file_is_never_opened(sieve):
    os.mkfifo("pipe.jpg")
    write("in.parquet", ["missing.jpg", "pipe.jpg", ".", "unknown://bucket/a.jpg", "", None])
    summary = sieve.dedup("in.parquet", "--image")
    reasons = " ".join(failure["reason"] for failure in summary["pictures"]["failures"])
    assert (summary["unusable"], summary["pictures"]["undecodable"]) == (6, 4)
    assert "No such file" in reasons and reasons.count("not a file") == 2 and "only local files" in reasons


def test_every_form_of_column_drops_the_same_rows(sieve):
    files = pairs(5)
    Path("set/files").mkdir(parents=True)
    paths = [f"files/{at}.jpg" for at in range(10)]
    for path, file in zip(paths, files, strict=True):
        Path("set", path).write_bytes(file)
    mixed = [{"bytes": files[at] if at % 3 else None, "path": paths[at]} for at in range(10)]
    forms = {
        "large": pa.array(files, pa.large_binary()),
        "dictionary": pa.array(files).dictionary_encode(),
        "beside the table": paths,
        "from here": [f"set/{path}" for path in paths],
        "URL": [Path("set", path).resolve().as_uri() for path in paths],
        "struct": mixed,
    }
    expected = {at: at + 1 for at in range(0, 10, 2)}
    for name, column in forms.items():
        write("set/in.parquet", column)
        assert dropped(sieve, "set/in.parquet", "--image") == expected, name
    pq.write_table(pa.table({"id": range(10), "post": [{"shots": [file]} for file in files]}), "nested.parquet")
    assert dropped(sieve, "nested.parquet", "--image", "post.shots[0]") == expected
    by_extension = {"jpg": [*files[:3], *[None] * 7], "png": [*[None] * 3, *files[3:]]}
    pq.write_table(pa.table({"id": range(10), **by_extension}), "tar.parquet")
    assert dropped(sieve, "tar.parquet", "--image") == expected


def test_pictures_go_with_references_a_condition_and_a_target(sieve):
    write("in.parquet", pairs(4), caption=list("aabbcdef"))
    pq.write_table(pa.table({"id": [100], "jpg": [encoded(scene(1))]}), "seen.parquet")
    assert dropped(sieve, "in.parquet", "--image", "image", "--against", "seen.parquet") == {
        0: 1,
        2: 100,
        3: 100,
        4: 5,
        6: 7,
    }
    assert dropped(sieve, "in.parquet", "--image", "--confirm", "a.caption = b.caption") == {0: 1, 2: 3}
    assert sieve.dedup("in.parquet", "--image", "--target-rows", 6)["kept"] == 6
    sieve.dedup("in.parquet", "--image", "--keep-vectors", "v", "-o", "out.parquet")
    kept = pq.read_table("out.parquet")
    assert kept.column_names == ["id", "image", "caption", "v"]
    assert (np.array(kept["v"].to_pylist()) == vectors(sieve, kept["image"])).all()


def test_a_corpus_records_the_descriptor(sieve):
    daily = ("--image", "--against", "corpus.lance", "--append")
    Path("nothing.jsonl").touch()
    assert sieve.dedup("nothing.jsonl", *daily)["rows"] == 0
    write("one.parquet", pairs(3))
    write("two.parquet", [*pairs(2, first=2), b"damaged"])
    assert sieve.dedup("one.parquet", *daily)["appended"]["rows"] == 3
    assert sieve.dedup("two.parquet", *daily)["appended"]["rows"] == 2
    assert sieve.dedup("two.parquet", *daily)["appended"]["rows"] == 0
    assert sieve.dedup("nothing.jsonl", *daily)["appended"]["corpus_rows"] == 5
    schema = lance.dataset("corpus.lance").schema
    assert schema.names == ["id", "image", "embedding"]
    assert schema.field("embedding").metadata[b"sieve:model"] == b"sieve-rings-1"
    pq.write_table(pa.table({"embedding": [[1.0] * 480]}), "vectors.parquet")
    refusal = sieve.refusal("dedup", "vectors.parquet", "--tau", 0.9, *daily[1:])
    assert "pictures by the model 'sieve-rings-1'" in refusal and "same --image" in refusal


def test_a_checkpoint_keeps_the_vectors_and_retries_the_failures(sieve):
    write("in.parquet", [*pairs(3), b"damaged"])
    first = sieve.dedup("in.parquet", "--image", "--checkpoint", "kept", "-o", "out.parquet")
    Path("out.parquet").unlink()
    again = sieve.dedup("in.parquet", "--image", "--checkpoint", "kept", "-o", "out.parquet")
    assert first["kept"] == again["kept"] == 4
    assert first["pictures"]["failures"] == again["pictures"]["failures"] != []


def test_large_pictures_take_turns_within_the_memory_limit(sieve):
    large = scene(0).resize((3000, 2500))
    write(
        "in.parquet", [encoded(large.rotate(90 * turn), "JPEG", progressive=True, quality=30) for turn in range(2)] * 2
    )
    assert sieve.dedup("in.parquet", "--image", "--memory-limit", "64M", "--threads", 4)["kept"] == 2
    refusal = sieve.refusal("dedup", "in.parquet", "--image", "--memory-limit", "32M")
    assert "not enough memory for decoding a picture" in refusal and "--memory-limit" in refusal


def test_a_cluster_gives_the_same_rows(sieve, tmp_path):
    for at, file in enumerate(pairs(4)):
        Path(f"{at}.jpg").write_bytes(file)
    write("in.parquet", [*(f"{at}.jpg" for at in range(8)), "missing.jpg"])
    select = "SELECT id, embed_image(image) FROM 'in.parquet' ORDER BY id"
    servers = []

    def start(*role):
        """The servers have another working directory than the client."""
        servers.append(subprocess.Popen([sieve.binary, *role], stderr=subprocess.PIPE, text=True, cwd=ROOT))
        return servers[-1].stderr.readline().split()[-1]

    try:
        url = start("scheduler", "--port", "0")
        start("executor", "--scheduler", url, "--work-dir", tmp_path)
        here, there = (sieve.run("-q", "--format", "csv", "-c", select, *extra) for extra in [(), ("--cluster", url)])
        assert here.stdout == there.stdout
        assert dropped(sieve, "in.parquet", "--image", "--cluster", url) == {0: 1, 2: 3, 4: 5, 6: 7}
        assert sieve.dedup("in.parquet", "--image", "--cluster", url)["unusable"] == 1
    finally:
        for server in servers:
            server.kill()
            server.communicate()


@pytest.mark.parametrize(
    "arguments, advice",
    [
        (["--image"], "name it with --image. Its columns are id, front, back"),
        (["--image", "side"], "no column 'side'"),
        (["--image", "id"], "must name bytes, paths"),
        (["--image", "front", "--metric", "jaccard"], "--metric identical"),
        (["--image", "front", "--column", "back"], "leave out --column"),
        (["--image", "front", "--keep-vectors", "back"], "must name a new column"),
    ],
)
def test_a_mistake_is_named(sieve, arguments, advice):
    pq.write_table(pa.table({"id": [0], "front": [b""], "back": [b""]}), "in.parquet")
    assert advice in sieve.refusal("dedup", "in.parquet", *arguments)


def test_the_recipe_groups_screenshots_whose_texts_agree(sieve):
    Path("data").symlink_to(ROOT / "data")
    recipe = (ROOT / "sql/screenshots.sql").read_text()
    groups = [row[-1] for row in sieve.select(recipe)]
    assert groups == ["article, article-rough, article-small", "order-1, order-1-small", "order-2, order-2-small"]
    unchecked = sieve.select(recipe.replace(">= 0.9;", ">= 0;"))
    assert unchecked[0][-1] == "order-1, order-1-small, order-2, order-2-small"
