"""A folder of pictures is a table, and comes back as the same tree without the dropped ones."""

import json
import os
import stat
import tempfile
from pathlib import Path

import lance
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from executors import Cluster
from PIL import Image
from scenes import halved, scene
from test_large_rows import peak_megabytes
from test_publishing import bucket  # noqa: F401

os.environ["HF_HUB_OFFLINE"] = os.environ["HF_DATASETS_OFFLINE"] = "1"

import datasets

IDENTICAL = ("--metric", "identical", "--text", "image")


def picture(path, seed, size=(48, 32), **options):
    """Writes a smooth picture that is unlike that of any other seed."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    coarse = np.random.default_rng(seed).integers(0, 256, (6, 8, 3), np.uint8)
    Image.fromarray(coarse).resize(size, Image.Resampling.BICUBIC).save(path, **options)


def tree(root):
    return {str(path.relative_to(root)): path.read_bytes() for path in Path(root).rglob("*") if path.is_file()}


def album():
    """`b/2.png` and `b/_DSC3.png` repeat `a/1.png`."""
    for name, seed in [("a/1.png", 1), ("a/10.jpg", 2), ("b/2.png", 1), ("b/_DSC3.png", 1), ("b/_DSC4.JPG", 3)]:
        picture(f"photos/{name}", seed)


def captioned(folder="photos", seeds=(0, 1, 2)):
    """Each scene comes after a small copy of it. Only the two of scene 0 have different captions."""
    Path(folder).mkdir()
    for seed in seeds:
        halved(scene(seed)).save(f"{folder}/{seed}-copy.jpg")
        scene(seed).save(f"{folder}/{seed}.png")
        Path(f"{folder}/{seed}-copy.txt").write_text(f"scene {seed or 'zero'}")
        Path(f"{folder}/{seed}.txt").write_text(f"scene {seed}")


def test_the_largest_picture_stays_and_the_others_are_named_by_path(sieve):
    captioned()
    Path("photos/labels.csv").write_text("name,label\n0.png,1\n")
    sieve.dedup("photos/", "--image", "-o", "clean/", "--duplicates", "d.csv")
    assert sorted(tree("clean")) == ["0.png", "0.txt", "1.png", "1.txt", "2.png", "2.txt", "labels.csv"]
    dropped = pd.read_csv("d.csv")
    assert list(dropped)[:6] == ["path", "width", "height", "size", "txt", "duplicate_of"]
    assert dropped[["path", "duplicate_of"]].values.tolist() == [
        [f"photos/{seed}-copy.jpg", f"photos/{seed}.png"] for seed in range(3)
    ]
    assert sieve.dedup("photos/", "--image", "--confirm", "a.txt = b.txt")["dropped"] == 2


def test_a_folder_is_a_reference_and_an_arrival(sieve):
    captioned()
    captioned("new", (2, 3))
    sieve.dedup("new/", "--image", "--against", "photos/", "--duplicates", "d.csv")
    assert list(pd.read_csv("d.csv")["duplicate_of"]) == ["photos/2-copy.jpg", "photos/2.png", "new/3.png"]
    daily = ("--image", "--against", "corpus.lance", "--append")
    Path("none").mkdir()
    added = [sieve.dedup(day, *daily)["appended"]["rows"] for day in ("photos/", "none/")]
    added += [sieve.dedup("new/", *daily, "-o", out)["appended"]["rows"] for out in ("first/", "again/")]
    assert added == [3, 0, 1, 0] and sorted(tree("first")) == ["3.png", "3.txt"]
    rows = lance.dataset("corpus.lance").to_table().to_pylist()
    assert [row["path"] for row in rows] == ["photos/0.png", "photos/1.png", "photos/2.png", "new/3.png"]
    assert all(row["image"] == Path(row["path"]).read_bytes() for row in rows)


def test_a_checkpoint_notices_any_picture_or_caption_that_changes(sieve):
    captioned()

    def kept():
        job = ("photos/", "--image", "--confirm", "a.txt = b.txt", "--checkpoint", "work")
        sieve.dedup(*job, "-o", "clean/", "--force")
        return sorted(name for name in tree("clean") if "copy.jpg" in name)

    assert kept() == kept() == ["0-copy.jpg"]
    scene(9).save("photos/2-copy.jpg")
    assert kept() == ["0-copy.jpg", "2-copy.jpg"]
    Path("photos/1-copy.txt").write_text("another caption")
    assert kept() == ["0-copy.jpg", "1-copy.jpg", "2-copy.jpg"]


def test_force_deletes_no_picture_that_the_input_lacks(sieve):
    captioned()
    picture("album/only.jpg", 1)
    assert "it holds 'only.jpg'" in sieve.refusal("dedup", "photos/", "--image", "-o", "album/", "--force")
    assert list(tree("album")) == ["only.jpg"]


def test_a_sidecar_stays_with_the_raw_file_of_a_dropped_picture(sieve):
    captioned(seeds=[1])
    for name in "1-copy.CR2", "1-copy.xmp", "1-copy.jpg.json":
        Path("photos", name).write_text("kept apart")
    done = sieve.run("dedup", "photos/", "--image", "-o", "clean/")
    assert sorted(tree("clean")) == ["1-copy.CR2", "1-copy.txt", "1-copy.xmp", "1.png", "1.txt"]
    assert "photos/1-copy.CR2 (not a JPEG, PNG" in done.stderr


def test_odd_names_are_kept_or_refused_with_the_remedy(sieve):
    names = ["a b#1?.png", "%41.png", "it's [1].png", "é*.png", "x=1.png"]
    for seed, name in enumerate(names):
        picture(f"photos/{name}", seed)
    Path("photos/Icon\r").touch()
    assert sieve.run("dedup", "-q", "photos/", "--image", "-o", "clean/").stderr == ""
    assert sorted(tree("clean")) == sorted(names)
    Path("photos/a\tb.png").touch()
    assert "rename it" in sieve.refusal("dedup", "photos/", "--image")
    os.remove("photos/a\tb.png")
    os.symlink("gone.png", "photos/link.png")
    assert "link.png: it is a link that leads nowhere" in sieve.refusal("dedup", "photos/", "--image")


def test_a_cluster_writes_the_same_tree(sieve, tmp_path_factory):
    captioned()
    Path("photos/broken.jpg").write_text("no picture")
    job = ("photos/", "--image", "--confirm", "a.txt = b.txt")
    here = sieve.dedup(*job, "-o", "here/", "--duplicates", "here.csv")
    with Cluster(tmp_path_factory.mktemp("cluster"), 2) as cluster:
        done = sieve.run("dedup", "--json", *job, "-o", "there/", "--duplicates", "there.csv", "--cluster", cluster.url)
    assert "cluster" not in done.stderr and "executor" not in done.stderr
    assert json.loads(done.stdout)["pictures"]["failures"] == here["pictures"]["failures"] != []
    assert tree("there") == tree("here") and Path("there.csv").read_text() == Path("here.csv").read_text()
    assert here["dropped"] == 2 and os.path.samefile("there/1.png", "photos/1.png")


@pytest.mark.skipif(not os.environ.get("SIEVE_LONG_TESTS"), reason="the debug build hashes slowly")
def test_the_files_are_not_all_in_memory_at_once(sieve):
    """A decoder stops at the end of a picture, so these 640 MB are quicker to read than to compare."""
    picture("photos/0.png", 0)
    os.truncate("photos/0.png", 4 << 20)
    job = ("dedup", "photos/", "--image", "--memory-limit", "64M", "--threads", 2)
    least = peak_megabytes(sieve, *job)
    for at in range(1, 160):
        os.link("photos/0.png", f"photos/{at}.png")
    assert peak_megabytes(sieve, *job) - least < 350


def test_each_format_is_a_row_with_its_bytes_and_its_size(sieve):
    for at, extension in enumerate(["jpg", "png", "webp", "gif", "bmp", "tiff"]):
        picture(f"photos/{at}.{extension}", at, (40 + at, 30))
    turned = Image.Exif()
    turned[0x0112] = 6
    picture("photos/6.jpeg", 6, (50, 20), exif=turned, icc_profile=bytes(100_000))
    Path("photos/7.jpg").write_bytes(b"no picture")
    Path("photos/10.png").write_bytes(b"")
    sieve.run("-c", "COPY (SELECT * FROM 'photos/') TO 'all.parquet'")
    rows = pq.read_table("all.parquet").to_pylist()
    assert list(rows[0]) == ["path", "image", "width", "height", "size"]
    assert [Path(row["path"]).stem for row in rows] == [*"01234567", "10"]
    assert all(row["image"] == Path(row["path"]).read_bytes() and row["size"] == len(row["image"]) for row in rows)
    sides = [(40 + at, 30) for at in range(6)] + [(20, 50), (None, None), (None, None)]
    assert [(row["width"], row["height"]) for row in rows] == sides
    assert sieve.select("SELECT width, height FROM 'photos/'") == [(str(w or ""), str(h or "")) for w, h in sides]
    assert sieve.select("SELECT path FROM 'photos/1.png'") == [("photos/1.png",)]


def test_many_files_keep_their_order_and_are_not_opened_for_their_names(sieve):
    names = [f"photos/{at // 400}/{at}.png" for at in range(700)]
    for at, name in enumerate(names):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(str(at % 650).encode())
    summary = sieve.dedup("photos", *IDENTICAL, "-o", "clean/", "--duplicates", "d.parquet", "--locate")
    assert (summary["rows"], summary["dropped"]) == (700, 50)
    assert sorted(tree("clean")) == sorted(name.removeprefix("photos/") for name in names[:650])
    dropped = pq.read_table("d.parquet").to_pydict()
    assert dropped["path"] == dropped["file"] == names[650:] and dropped["duplicate_of_file"] == names[:50]
    assert dropped["row"] == [0] * 50
    if os.geteuid() != 0:
        os.chmod(names[0], 0)
        assert sieve.select("SELECT count(path), max(size) FROM 'photos/'") == [("700", "3")]
        assert names[0] in sieve.refusal("-c", "SELECT max(width) FROM 'photos/'")


def test_other_data_comes_first(sieve):
    album()
    pq.write_table(pa.table({"id": [7]}), "photos/rows.parquet")
    done = sieve.run("--format", "csv", "-c", "SELECT * FROM 'photos/'")
    assert done.stdout.split() == ["id", "7"] and "photos/a/1.png (a picture beside other data)" in done.stderr
    assert sieve.select("SELECT count(*) FROM 'photos/**/*.png'") == [("3",)]


def test_the_output_is_the_tree_in_hard_links_and_the_input_is_as_it_was(sieve):
    album()
    Path("photos/README.md").write_text("about")
    Path("photos/b/2.CR2").write_text("raw")
    Path("photos/.secret").write_text("hidden")
    os.chmod("photos/a/1.png", 0o640)
    before = tree("photos")
    done = sieve.run("dedup", "photos/", *IDENTICAL, "-o", "clean/")
    kept = ["README.md", "a/1.png", "a/10.jpg", "b/2.CR2", "b/_DSC4.JPG"]
    assert tree("clean") == {name: before[name] for name in kept}
    assert all(os.path.samefile(f"clean/{name}", f"photos/{name}") for name in kept)
    assert "lacks the hidden files and folders: photos/.secret" in done.stderr
    assert "unchanged, even where they name a dropped picture: README.md, b/2.CR2" in done.stderr

    # The mode of a file that is replaced must not pass to the input through the new link.
    os.remove("clean/a/1.png")
    Path("clean/a/1.png").write_text("edited")
    os.chmod("clean/a/1.png", 0o600)
    sieve.dedup("photos/", *IDENTICAL, "-o", "clean/", "--force", "--duplicates", "d.csv")
    assert tree("photos") == before and tree("clean") == {name: before[name] for name in kept}
    assert stat.S_IMODE(os.stat("photos/a/1.png").st_mode) == 0o640
    assert sieve.dedup("photos/", *IDENTICAL, "--against", "clean/")["kept"] == 0
    assert "also in the input" in sieve.refusal("dedup", "photos/", *IDENTICAL, "--against", "photos/a/")
    assert "be inside the input" in sieve.refusal("dedup", "photos/", *IDENTICAL, "-o", "photos/clean/")
    assert "no place for the columns" in sieve.refusal("dedup", "photos/", *IDENTICAL, "-o", "marked/", "--mark")


def test_another_file_system_gets_copies(sieve):
    if not os.access("/dev/shm", os.W_OK) or os.stat("/dev/shm").st_dev == os.stat(".").st_dev:
        pytest.skip("there is no second file system")
    album()
    os.chmod("photos/a/1.png", 0o640)
    os.utime("photos/a/1.png", (1e9, 1e9))
    with tempfile.TemporaryDirectory(dir="/dev/shm") as other:
        sieve.dedup("photos/", *IDENTICAL, "-o", f"{other}/clean/")
        assert tree(f"{other}/clean") == {k: v for k, v in tree("photos").items() if k[:2] == "a/" or "4" in k}
        copy = os.stat(f"{other}/clean/a/1.png")
        assert (stat.S_IMODE(copy.st_mode), copy.st_mtime) == (0o640, 1e9)


def test_links_never_leave_a_picture_without_its_file(sieve):
    picture("photos/real.png", 1)
    picture("store/far.png", 2)
    os.symlink("real.png", "photos/alias.png")
    os.symlink("../store/far.png", "photos/far.png")
    os.link("photos/real.png", "photos/twin.png")
    done = sieve.run("dedup", "photos/", "photos/real.png", *IDENTICAL, "-o", "out/", "--duplicates", "d.csv")
    assert list(pd.read_csv("d.csv")["path"]) == ["photos/twin.png"]
    assert "photos/alias.png (a link to a picture that is already read)" in done.stderr
    assert sorted(tree("out")) == ["alias.png", "far.png", "real.png"] and not os.path.islink("out/far.png")
    assert "would overwrite the input" in sieve.refusal("dedup", "photos/", *IDENTICAL, "-o", "store/", "--force")


def test_a_picture_that_changes_is_an_error(sieve):
    album()
    view = "CREATE VIEW photos AS SELECT * FROM 'photos/'"
    change = "COPY (SELECT 1) TO 'photos/a/10.jpg' STORED AS CSV"
    error = sieve.refusal("-c", view, "-c", change, "-c", "SELECT max(width) FROM photos")
    assert "photos/a/10.jpg has changed" in error


def test_sidecars_go_with_their_pictures_even_under_a_glob(sieve):
    for name, seed in [("a.png", 1), ("b.png", 1), ("c.png", 1), ("c.jpg", 2), ("d.png", 1)]:
        picture(f"photos/{name}", seed)
    for name, text in [("a.txt", "cat"), ("b.txt", "cat"), ("b.png.json", "{}"), ("c.txt", "cat"), ("d.txt", "dog")]:
        Path(f"photos/{name}").write_text(text)
    assert sieve.select("SELECT txt FROM 'photos/*.png' ORDER BY path") == [("cat",)] * 3 + [("dog",)]
    done = sieve.run("dedup", "photos/*g", *IDENTICAL, "--confirm", "a.txt = b.txt", "-o", "clean/")
    assert sorted(tree("clean")) == ["a.png", "a.txt", "c.jpg", "c.txt", "d.png", "d.txt"]
    assert "lacks the sidecar files of the dropped pictures: b.txt, b.png.json" in done.stderr


@pytest.mark.parametrize("extension", ["jsonl", "csv", "parquet"])
def test_an_image_folder_comes_back_as_one_that_datasets_opens(sieve, extension):
    for split, seeds in [("train", [1, 2, 1]), ("validation", [2, 3])]:
        rows = [{"file_name": f"x/{at}.png", "text": f"{split} {at}"} for at in range(len(seeds))][::-1]
        for at, seed in enumerate(seeds):
            picture(f"data/{split}/x/{at}.png", seed)
        path = f"data/{split}/metadata.{extension}"
        if extension == "jsonl":
            Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))
        else:
            getattr(pd.DataFrame(rows), f"to_{extension}")(path, index=False)
    done = sieve.run("dedup", "data/", "--image", "-o", "clean/")
    assert "read the splits train, validation as one table" in done.stderr
    clean = datasets.load_dataset("imagefolder", data_dir="clean", cache_dir="cache")
    assert {split: list(rows["text"]) for split, rows in clean.items()} == {
        "train": ["train 1", "train 0"],
        "validation": ["validation 1"],
    }
    assert clean["validation"][0]["image"].size == (48, 32)
    assert sieve.dedup("data/", "--image", "--confirm", "left(a.text, 5) = left(b.text, 5)")["dropped"] == 1
    assert sieve.dedup("data/", "--image", "--split", "val", "-o", "one/")["rows"] == 2
    assert tree("one") == {name: data for name, data in tree("data").items() if name.startswith("validation")}


def test_metadata_gives_columns(sieve):
    for at in range(300):
        Path(f"data/{at}.png").parent.mkdir(exist_ok=True)
        Path(f"data/{at}.png").write_bytes(b"same")
    rows = [{"file_name": f"./{at}.png", "label": at % 2, "size": "large", "tags": [at]} for at in range(299, 0, -1)]
    rows += [{"file_name": "1.png", "label": 9}, {"file_name": "gone.png", "label": 9}]
    Path("data/metadata.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    sieve.dedup("data/", "--image", "-o", "all.parquet")
    table = pq.read_table("all.parquet").to_pydict()
    assert list(table)[5:] == ["label", "metadata_size", "tags"]
    assert table["tags"] == [None] + [[at] for at in range(1, 300)] and table["label"][:3] == [None, 1, 0]


def test_a_figure_beside_a_table_of_pictures_is_not_the_input(sieve):
    for at in range(4):
        picture(f"made/{at}.png", at % 3)
    picture("repository/figure.png", 9, (8, 8))
    pq.write_table(pa.table({"image": list(tree("made").values())}), "repository/rows.parquet")
    summary = sieve.dedup("repository/", "--image")
    assert (summary["rows"], summary["kept"]) == (4, 3)


def test_to_and_from_an_object_store(sieve, bucket):  # noqa: F811
    album()
    Path("photos/a/empty.png").write_bytes(b"")
    bucket.objects.update({f"in/{name}": data for name, data in tree("photos").items()})
    kept = {name: data for name, data in tree("photos").items() if name[:2] == "a/" or "4" in name}
    assert sieve.select("SELECT count(*), sum(width) FROM 's3://b/in/'") == [("6", "240")]
    sieve.dedup("s3://b/in/", *IDENTICAL, "-o", "clean/")
    assert tree("clean") == kept
    bucket.objects["out/b/2.png"] = b"kept by an earlier run"
    sieve.dedup("photos/", *IDENTICAL, "-o", "s3://b/out/", "--force")
    written = {name[4:]: data for name, data in bucket.objects.items() if name.startswith("out/")}
    assert written == {**kept, "_SUCCESS": b""}
