"""Every kind of `data` goes in, and `kept` comes back as the same kind."""

import datasets
import duckdb
import lance
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from oracle import greedy, vectors

import datafusion_sieve as sieve

VALUES = vectors()
KEEP = greedy(VALUES)


def table(values=VALUES):
    lists = pa.array(list(values))
    return pa.table({"n": range(len(values)), "text": [f"row {n}" for n in range(len(values))], "embedding": lists})


def unaligned(values):
    return np.frombuffer(b"\0" + values.tobytes(), values.dtype, offset=1).reshape(values.shape)


@pytest.mark.parametrize(
    "shape",
    [
        lambda m: m,
        lambda m: m[50:250],
        lambda m: m[::-2, 3:],
        np.asfortranarray,
        unaligned,
        lambda m: m.astype(np.float16),
        lambda m: m.astype(np.float64),
        lambda m: m.astype(">f4"),
        lambda m: (m * 20).astype(np.int8),
        lambda m: m[:0],
    ],
)
def test_matrices(shape):
    matrix = shape(VALUES)
    result, keep = sieve.dedup(matrix, 0.9), greedy(matrix)
    assert result.keep.dtype == bool and result.keep.tolist() == keep.tolist()
    assert result.kept.dtype == matrix.dtype and np.array_equal(result.kept, matrix[keep])


def test_a_memory_map(tmp_path):
    np.save(tmp_path / "m.npy", VALUES)
    assert np.array_equal(sieve.dedup(np.load(tmp_path / "m.npy", mmap_mode="r"), 0.9).kept, VALUES[KEEP])


def test_a_contiguous_matrix_is_shared_and_not_copied():
    with sieve.connect() as db:
        db.register("m", VALUES)
        back = db.sql("SELECT embedding FROM m").to_arrow()["embedding"].chunk(0).values
        assert back.buffers()[1].address == VALUES.ctypes.data


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_tensors(dtype):
    torch = pytest.importorskip("torch")
    tensor = torch.from_numpy(VALUES).to(getattr(torch, dtype)).requires_grad_()
    keep = greedy(tensor.detach().float().numpy())
    assert torch.equal(sieve.dedup(tensor, 0.9).kept, tensor[torch.from_numpy(keep)])


def test_lists_give_back_their_own_items():
    dicts = [{"embedding": row, "mixed": [1, "a", object()][at % 3]} for at, row in enumerate(VALUES)]
    dicts[0] = {"embedding": VALUES[0]}
    for rows in (dicts, VALUES.tolist(), tuple(VALUES), list(VALUES[:, None])):
        kept = sieve.dedup(rows, 0.9).kept
        assert type(kept) is type(rows) and [id(row) for row in kept] == [id(rows[at]) for at in np.flatnonzero(KEEP)]


def test_a_pandas_frame_keeps_its_index_and_dtypes(tmp_path):
    frame = table().to_pandas().assign(kind=pd.Categorical(["b", "a"] * 150, ["b", "a", "unused"], ordered=True))
    frame = frame.astype({"n": "Int16"}).set_index(pd.Index([f"k{n % 200}" for n in range(300)], name="key"))
    view = frame[frame.n % 7 > 0].sample(frac=1, random_state=0)
    result, right = sieve.dedup(view, 0.9), view[greedy(VALUES[view.n.to_numpy(int)])]
    pd.testing.assert_frame_equal(result.kept, right)
    result.write(tmp_path / "clean.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "clean.parquet"), right)
    pd.testing.assert_series_equal(sieve.dedup(frame.embedding, 0.9).kept, frame.embedding[KEEP])


def test_a_pandas_column_that_arrow_cannot_hold_stops_only_what_uses_it(tmp_path):
    frame = table().to_pandas().assign(mixed=[1, "a", {"b": 2}] * 100)
    frame.loc[7, "embedding"] = np.nan
    result = sieve.dedup(frame, 0.9)
    pd.testing.assert_frame_equal(result.kept, frame[KEEP])
    with pytest.raises(ValueError, match="'mixed'"):
        result.write(tmp_path / "clean.parquet")
    with pytest.raises(ValueError, match="'mixed'"):
        sieve.dedup(frame, 0.9, within="mixed")


def test_inputs_with_no_rows():
    frame = table().to_pandas()
    pd.testing.assert_frame_equal(sieve.dedup(frame[:0], 0.9, against=frame).kept, frame[:0])
    assert sieve.dedup([], 0.9).kept == []
    assert np.array_equal(sieve.dedup(frame, 0.9, against=[]).keep, KEEP)


def test_polars_frames():
    frame = pl.from_arrow(table()).with_columns(kind=pl.lit("a", pl.Categorical), wide=pl.col("n").cast(pl.Int128))
    frame = pl.concat([frame[20:90], frame[150:]], rechunk=False)
    fixed = frame.with_columns(pl.col("embedding").list.to_array(24))[5:]
    for given in (frame, fixed):
        right = given.filter(greedy(VALUES[given["n"]]))
        assert sieve.dedup(given, 0.9).kept.equals(right)
        assert sieve.dedup(given.lazy(), 0.9).kept.collect().equals(right)
        assert sieve.dedup(given["embedding"], 0.9).kept.equals(right["embedding"])


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.large_list(pa.float64()), pa.list_(pa.float32(), 24)])
def test_sliced_arrow_tables_of_several_batches(kind):
    schema = pa.schema({"n": pa.int64(), "text": pa.string_view(), "embedding": kind}, metadata={"by": "me"})
    whole = table().cast(schema)
    given = pa.concat_tables([whole[13:100], whole[:0], whole[170:]])
    right = [row for row, keep in zip(given.to_pylist(), greedy(VALUES[given["n"]]), strict=True) if keep]
    for rows in (given, given.combine_chunks().to_batches()[0]):
        kept = sieve.dedup(rows, 0.9).kept
        assert type(kept) is type(rows) and kept.schema.equals(schema, check_metadata=True)
        assert kept.to_pylist() == right
    assert sieve.dedup(given.to_reader(), 0.9).kept.read_all().to_pylist() == right
    assert sieve.dedup(given["embedding"], 0.9).kept.to_pylist() == [row["embedding"] for row in right]


def test_a_filtered_and_shuffled_hugging_face_dataset():
    labels = datasets.ClassLabel(names=["even", "odd"])
    whole = datasets.Dataset(table()).add_column("label", [0, 1] * 150).cast_column("label", labels)
    given = whole.filter(lambda row: row["n"] % 5).shuffle(seed=1).with_format("numpy", columns=["n"])
    order, kept = np.array(given["n"]), sieve.dedup(given, 0.9).kept
    assert kept.features == whole.features and kept.format == given.format
    assert np.array_equal(kept["n"], order[greedy(VALUES[order])])
    with pytest.raises(TypeError, match=r"data\['train'\]"):
        sieve.dedup(datasets.DatasetDict(train=whole), 0.9)


def test_an_iterable_hugging_face_dataset():
    whole = datasets.Dataset(table()).to_iterable_dataset(num_shards=3)
    for given in (whole, whole.map(lambda row: {"twice": 2 * row["n"]})):
        kept = sieve.dedup(given, 0.9).kept
        assert isinstance(kept, datasets.IterableDataset) and list(kept["n"]) == np.flatnonzero(KEEP).tolist()
    assert sieve.dedup(VALUES[:7], 0.9, against=[whole]).summary["kept"] == 0
    assert list(sieve.dedup(whole.take(7), 0.9, against=VALUES).kept) == []


def test_an_iterable_dataset_whose_rows_differ_in_their_inferred_types():
    rows = [{"embedding": [1.0, 0.0], "url": None, "size": 1}, {"embedding": [0.0, 1.0], "url": "a", "size": 1.5}]
    assert list(sieve.dedup(datasets.IterableDataset.from_generator(lambda: iter(rows)), 0.9).kept) == rows


def test_rows_that_come_one_to_a_batch_are_joined():
    with sieve.connect() as db:
        db.register("t", datasets.Dataset(table()).shuffle(seed=0))
        assert len(list(db.sql("SELECT * FROM t"))) == 1


@pytest.mark.parametrize(
    "nest",
    [
        lambda inner: pa.StructArray.from_arrays([inner], ["inner"], mask=pa.array([n == 5 for n in range(12)])),
        lambda inner: pa.FixedSizeListArray.from_arrays(inner, 2),
        lambda inner: pa.ListArray.from_arrays([0, 1, 1, 4, 6, 9], inner[3:]),
        lambda inner: pa.StructArray.from_arrays([inner[2:]], ["inner"]),
        lambda inner: pa.UnionArray.from_sparse(pa.array([0, 1] * 6, "int8"), [inner, pa.array(range(12))]),
    ],
)
def test_a_slice_of_nested_structs(nest):
    inner = pa.array([None if n == 7 else {"source": {"page": n, "odd": n % 2 == 1}} for n in range(12)])
    rows = pa.table({"meta": nest(inner)})
    with sieve.connect() as db:
        for part in (rows[1:], rows[2:4], rows[:3]):
            db.register("t", part)
            assert db.sql("SELECT * FROM t").to_arrow().to_pylist() == part.to_pylist()


def test_the_row_labels_of_a_filtered_frame_are_not_appended(tmp_path):
    frame = table().to_pandas()
    for day in (frame[(frame.n < 100) & (frame.n != 7)], frame[100:200].reset_index(drop=True), frame[200:]):
        sieve.dedup(day, 0.9, against=tmp_path / "corpus.lance", append=True)
    corpus = lance.dataset(tmp_path / "corpus.lance").to_table().to_pandas()
    assert list(corpus) == list(frame) and corpus.n.tolist() == [n for n in np.flatnonzero(KEEP) if n != 7]


@pytest.mark.parametrize("missing", [float("nan"), np.float32("nan"), pd.NA])
def test_a_missing_number_in_a_dict_is_behind_the_others(missing):
    nested = {"score": float("nan")}
    rows = [{"embedding": [1.0, 0.0], "score": missing, "meta": nested}]
    rows.append({"embedding": [1.0, 0.0], "score": 0.5, "meta": {"score": 0.5}})
    for key in ("score", "meta.score"):
        assert sieve.dedup(rows, 0.9, order_by=f"{key} DESC").keep.tolist() == [False, True]


@pytest.mark.parametrize("categories", [["low", "medium", "high", "unused"], [30, 10, 20, 0]])
def test_order_by_follows_an_ordered_category(categories, tmp_path):
    codes = np.random.default_rng(0).integers(-1, 3, len(VALUES))
    frame = table().to_pandas().assign(grade=pd.Categorical.from_codes(codes, categories, ordered=True))
    rows = pa.Table.from_pandas(frame)
    right = greedy(VALUES, order=np.argsort(-codes, kind="stable"))
    pyarrow.feather.write_feather(rows, tmp_path / "one.arrow", chunksize=70)
    inputs = [frame, tmp_path / "one.arrow"]
    if isinstance(categories[0], str):
        pq.write_table(rows, tmp_path / "one.parquet", row_group_size=7)
        pq.write_table(rows[:2], tmp_path / "a.parquet", row_group_size=1)
        pq.write_table(rows[2:].drop_columns("text"), tmp_path / "b.parquet", row_group_size=70)
        polars = pl.from_arrow(table()).with_columns(
            grade=pl.Series(rows["grade"].to_pylist(), dtype=pl.Enum(categories))
        )
        inputs += [tmp_path / "one.parquet", [tmp_path / "a.parquet", tmp_path / "b.parquet"], polars]
    for data in inputs:
        assert sieve.dedup(data, 0.9, order_by="grade DESC").keep.tolist() == right.tolist(), data
    nested = rows.append_column("meta", rows.select(["grade"]).to_struct_array())
    assert np.array_equal(sieve.dedup(nested, 0.9, order_by="meta.grade DESC").keep, right)
    with sieve.connect() as db:
        db.register("t", rows)
        renamed = "(SELECT n, embedding, grade AS g FROM t WHERE n >= 0)"
        kept = db.sql(f"SELECT keep FROM deduplicate({renamed}, embedding, 0.9, order_by => 'g DESC') ORDER BY n")
        assert kept.to_arrow()["keep"].to_pylist() == right.tolist()


def test_a_category_takes_its_order_from_the_table_that_it_comes_from():
    def grades(categories, codes, ordered):
        grade = pa.DictionaryArray.from_arrays(codes, categories, ordered=ordered)
        return pa.table({"n": [0, 1, 2], "embedding": [[1.0, 0.0]] * 3, "grade": grade})

    with sieve.connect() as db:
        db.register("a", grades(["low", "medium", "high"], [1, 2, 0], ordered=True))
        db.register("b", grades(["z", "y", "x"], [0, 2, 1], ordered=False))
        db.register("c", grades(["z", "y", "x"], [0, 2, 1], ordered=True))
        for side, first in [("a", 2), ("b", 1), ("c", 0)]:
            rows = f"(SELECT a.n, a.embedding, {side}.grade FROM a JOIN b ON a.n = b.n JOIN c ON a.n = c.n)"
            kept = db.sql(f"SELECT n FROM deduplicate({rows}, embedding, 0.9, order_by => 'grade') WHERE keep")
            assert kept.to_arrow()["n"].to_pylist() == [first]
        both = "(SELECT n, embedding, grade AS g FROM a WHERE n < 2 UNION ALL SELECT n, embedding, grade FROM a WHERE n = 2)"
        kept = db.sql(f"SELECT n FROM deduplicate({both}, embedding, 0.9, order_by => 'g DESC') WHERE keep")
        assert kept.to_arrow()["n"].to_pylist() == [1]


def test_an_order_of_categories_that_is_in_doubt_is_not_guessed(tmp_path):
    def rows(*categories):
        grade = pd.Categorical(categories, categories, ordered=True)
        return pa.Table.from_pandas(pd.DataFrame({"embedding": [[1.0, 0.0]] * 2, "grade": grade}))

    with pytest.raises(ValueError, match="disagree on the categories of 'grade'"):
        sieve.dedup(pa.concat_tables([rows("low", "high"), rows("high", "low")]), 0.9, order_by="grade")
    pq.write_table(rows(2, 1), tmp_path / "numbers.parquet")
    with pytest.warns(sieve.SieveWarning, match="sorted by its values"):
        assert sieve.dedup(tmp_path / "numbers.parquet", 0.9, order_by="grade").keep.tolist() == [False, True]


def test_a_lance_dataset_is_read_at_its_own_version(tmp_path):
    first = lance.write_dataset(table(), tmp_path / "t.lance")
    lance.dataset(tmp_path / "t.lance").delete("n < 100")
    assert sieve.dedup(first, 0.9).kept.to_arrow()["n"].to_pylist() == np.flatnonzero(KEEP).tolist()
    kept = sieve.dedup(lance.dataset(tmp_path / "t.lance"), 0.9).kept.to_arrow()
    assert kept["n"].to_pylist() == (100 + np.flatnonzero(greedy(VALUES[100:]))).tolist()


def test_any_arrow_stream():
    relation = duckdb.from_arrow(table())
    assert sieve.dedup(relation, 0.9).kept["n"].to_pylist() == np.flatnonzero(KEEP).tolist()


def test_files_give_a_stream_that_can_be_read_again(tmp_path):
    paths = [tmp_path / f"{at}.parquet" for at in range(3)]
    for at, path in enumerate(paths):
        pq.write_table(table()[100 * at : 100 * at + 100], path)
    for given in (tmp_path, str(tmp_path / "*.parquet"), paths):
        kept = sieve.dedup(given, 0.9).kept
        assert isinstance(kept, sieve.RowStream)
        assert pa.table(kept).to_pylist() == pl.DataFrame(kept).to_dicts() == table().filter(KEEP).to_pylist()


def test_files_larger_than_the_memory_limit(tmp_path):
    values = vectors(3000)
    padded = table(values).append_column("padding", pa.array([f"{n:020000}" for n in range(3000)]))
    for at in range(12):
        pq.write_table(padded[250 * at : 250 * at + 250], tmp_path / f"{at}.parquet")
    result = sieve.dedup(tmp_path, 0.9, memory_limit="40M")
    assert [n for batch in result.kept for n in batch["n"].to_pylist()] == np.flatnonzero(greedy(values)).tolist()
