"""Seeded Arrow columns of every type: nullable, nested, and sliced at every level."""

import decimal
import math
import random
from collections.abc import Callable

import numpy as np
import pyarrow as pa

# Makes that many rows. Every call gives the same type, with other values and another dictionary.
Maker = Callable[[int], pa.Array]

TEXTS = ["", " ", "plain", "a,b", 'say "hi"', "two\nlines", "tab\t", "007", "1.10", "null", "東京", "\\", "x" * 40]
SECONDS = [0, -1, 86_399, 1_700_000_000, -2_000_000_000]
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def leaf_values() -> dict[pa.DataType, list]:
    """Each flat type, with its awkward values."""
    values: dict[pa.DataType, list] = {pa.null(): [None], pa.bool_(): [True, False]}
    for name in ["int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"]:
        values[pa.type_for_alias(name)] = [0, 1, int(np.iinfo(name).min), int(np.iinfo(name).max)]
    for name in ["float16", "float32", "float64"]:
        limits, number = np.finfo(name), np.dtype(name).type
        floats = [0.1, -0.0, 2, math.nan, -math.inf, limits.max, limits.smallest_subnormal]
        values[pa.from_numpy_dtype(number)] = [number(value) for value in floats]
    for text in [pa.string(), pa.large_string(), pa.string_view()]:
        values[text] = TEXTS
    for binary in [pa.binary(), pa.large_binary(), pa.binary_view()]:
        values[binary] = [b"", b"\x00", b"\xff\xfe", b"long enough to lie outside a view"]
    values[pa.binary(3)] = [b"abc", b"\x00\xff\x00"]
    for kind, digits in [(pa.decimal32, 7), (pa.decimal64, 15), (pa.decimal128, 38), (pa.decimal256, 60)]:
        values[kind(digits, 2)] = [decimal.Decimal(text) for text in ["0.10", "-1.00", "9" * (digits - 2) + ".99"]]
    values[pa.date32()] = [0, -1, 19_000, 2_932_896]
    values[pa.date64()] = [day * 86_400_000 for day in values[pa.date32()]]
    for unit, scale in PER_SECOND.items():
        instants = [second * scale + scale // 3 for second in SECONDS]
        for zone in [None, "UTC", "Asia/Tokyo"]:
            values[pa.timestamp(unit, zone)] = instants
        values[pa.duration(unit)] = instants
        values[(pa.time32 if scale <= 10**3 else pa.time64)(unit)] = [0, 86_400 * scale - 1]
    values[pa.month_day_nano_interval()] = [(1, 2, 3), (-1, 0, 0)]
    values[pa.uuid()] = [bytes(16), bytes(range(16))]
    values[pa.json_()] = ['{"a":1}', "[1,2]", '"text"']
    return values


LEAVES = leaf_values()


class Columns:
    """Makers of columns, all drawn from one seed."""

    def __init__(self, seed: int):
        self.random = random.Random(seed)
        self.nestings = [
            self.list,
            self.large_list,
            self.list_view,
            self.fixed_list,
            self.struct,
            self.map,
            self.union,
        ]

    def sliced(self, make: Maker) -> Maker:
        def make_sliced(rows):
            before = self.random.randrange(10)
            return make(before + rows + 2).slice(before, rows)

        return make_sliced

    def nulls(self, rows: int) -> pa.Array:
        return pa.array([self.random.random() < 0.2 for _ in range(rows)], pa.bool_())

    def leaf(self, kind: pa.DataType) -> Maker:
        return self.sliced(lambda rows: pa.array(self.random.choices([*LEAVES[kind], None], k=rows), kind))

    def dictionary(self, kind: pa.DataType) -> Maker:
        keys = self.random.choice([pa.int8(), pa.uint16(), pa.int32(), pa.uint32()])

        def make(rows):
            values = self.random.sample(LEAVES[kind], self.random.randint(1, len(LEAVES[kind])))
            picks = self.random.choices([*range(len(values)), None], k=rows)
            return pa.DictionaryArray.from_arrays(pa.array(picks, keys), pa.array(values, kind))

        return self.sliced(make)

    def categories(self) -> Maker:
        """Each call's dictionary nearly fills its 8-bit keys, so that several together outgrow them."""

        def make(rows):
            values = [f"category {at}" for at in self.random.sample(range(1000), 127)]
            picks = self.random.choices([*range(len(values)), None], k=rows)
            return pa.DictionaryArray.from_arrays(pa.array(picks, pa.int8()), values)

        return self.sliced(make)

    def runs(self, kind: pa.DataType) -> Maker:
        def make(rows):
            ends = pa.array([*range(2, rows, 3), rows], pa.int32())
            return pa.RunEndEncodedArray.from_arrays(ends, self.leaf(kind)(len(ends)))

        return self.sliced(make)

    def offsets(self, rows: int, nulls: pa.Array) -> np.ndarray:
        return np.cumsum([0] + [0 if null else self.random.randrange(4) for null in nulls.to_pylist()])

    def list(self, item: Maker, kind=pa.ListArray) -> Maker:
        def make(rows):
            offsets = self.offsets(rows, nulls := self.nulls(rows))
            return kind.from_arrays(offsets, item(int(offsets[-1])), mask=nulls)

        return self.sliced(make)

    def large_list(self, item: Maker) -> Maker:
        return self.list(item, pa.LargeListArray)

    def list_view(self, item: Maker) -> Maker:
        def make(rows):
            starts, sizes = ([self.random.randrange(4) for _ in range(rows)] for _ in range(2))
            return pa.ListViewArray.from_arrays(starts, sizes, item(6), mask=self.nulls(rows))

        return self.sliced(make)

    def fixed_list(self, item: Maker) -> Maker:
        return self.sliced(lambda rows: pa.FixedSizeListArray.from_arrays(item(2 * rows), 2, mask=self.nulls(rows)))

    def struct(self, member: Maker) -> Maker:
        other = self.leaf(pa.int32())
        return self.sliced(
            lambda rows: pa.StructArray.from_arrays([member(rows), other(rows)], ["a", "B c"], mask=self.nulls(rows))
        )

    def map(self, item: Maker) -> Maker:
        def make(rows):
            offsets = self.offsets(rows, nulls := self.nulls(rows))
            keys = pa.array([f"key {at}" for at in range(offsets[-1])], pa.string())
            return pa.MapArray.from_arrays(offsets.astype("i4"), keys, item(len(keys)), mask=nulls)

        return self.sliced(make)

    def union(self, member: Maker) -> Maker:
        other = self.leaf(pa.int32())

        def make(rows):
            members = pa.array(self.random.choices([0, 1], k=rows), pa.int8())
            return pa.UnionArray.from_sparse(members, [member(rows), other(rows)])

        return self.sliced(make)

    def nested(self, depth: int) -> Maker:
        """A column of any type, nested `depth` deep."""
        if depth > 0:
            return self.random.choice(self.nestings)(self.nested(depth - 1))
        kind = self.random.choice(list(LEAVES))
        is_plain = kind == pa.null() or isinstance(kind, pa.BaseExtensionType)
        return self.random.choice([self.leaf] * 3 + ([] if is_plain else [self.dictionary, self.runs]))(kind)

    def one_of_each(self):
        """Every flat type, and every way to encode or nest one."""
        encoded = [encode(kind) for encode in [self.dictionary, self.runs] for kind in [pa.string(), pa.int64()]]
        return [*map(self.leaf, LEAVES), *encoded, *(nest(self.leaf(pa.string())) for nest in self.nestings)]
