"""The machine's int8 rate and our share of it, data that no screen helps, and one query a statement."""

import subprocess
from functools import partial
from pathlib import Path

import lance
import numpy as np
import pyarrow.parquet as pq

from harness import (
    ROUNDS,
    SCRATCH,
    SIEVE,
    THREADS,
    Script,
    Statement,
    markdown,
    median_seconds,
    middle,
    timed,
    unit,
    vector_table,
)
from splits import Split, load_split


def peak_rates() -> dict[str, float]:
    program = SCRATCH / "int8_peak"
    subprocess.run(["cc", "-O2", Path(__file__).with_name("int8_peak.c"), "-o", program], check=True)
    lines = subprocess.run([program], capture_output=True, text=True, check=True).stdout.splitlines()
    return {kernel: float(rate) for kernel, rate in map(str.split, lines)}


def share_of_the_machine(split: Split) -> None:
    peaks, script, runs = peak_rates(), split.script(), dict[tuple[str, str], list[Statement]]()
    for window, count in (("'exact'", 20_000), ("8", 100_000)):
        script.add(f"CREATE OR REPLACE TABLE picked AS SELECT * FROM queries WHERE id < {count}")
        select = f"SELECT query_id, match_id FROM vector_search(corpus, picked.embedding, {split.tau}, 10, {window})"
        script.collect(select)
        for kernel in list(peaks) * ROUNDS:
            script.add(f"SET sieve.kernel = {kernel}")
            runs.setdefault((window, kernel), []).append(script.add(f"EXPLAIN ANALYZE {select}"))
    script.run()
    rows = []
    for (window, kernel), statements in runs.items():
        run = middle(statements)
        products, peak = run.metric("pairs_screened") * run.metric("sketch_width"), peaks[kernel]
        shares = (products / seconds / peak for seconds in (run.metric("search_time"), run.seconds * THREADS))
        speed = f"{run.metric('queries') / run.seconds:,.0f}"
        rows.append((window, kernel, speed, f"{peak / 1e9:.0f}", *(f"{share:.0%}" for share in shares)))
    header = ("Window", "Kernel", "Queries/s", "Bare rate, G/s a core", "While searching", "Whole statement")
    print(markdown(header, rows), flush=True)


def isotropic() -> None:
    random = np.random.default_rng(0)
    base, queries = (unit(random.standard_normal((rows, 256), np.float32)) for rows in (100_000, 10_240))
    script, runs = Script(), {}
    for name, vectors in (("base", base), ("queries", queries)):
        pq.write_table(vector_table(vectors), SCRATCH / f"isotropic-{name}.parquet")
        script.add(f"CREATE TABLE {name} AS SELECT * FROM '{SCRATCH}/isotropic-{name}.parquet'")
    for tau in (0.9, 0.5, 0.25, 0.0):
        select = f"SELECT query_id, match_id FROM vector_search(base, queries.embedding, {tau}, 10, 'exact')"
        runs[tau] = [script.collect(select) for _ in range(ROUNDS)]
    script.run()
    out = np.empty((2048, 2000), np.float32)

    def multiply() -> None:
        for left in np.split(queries, 5):
            for right in np.split(base, 50):
                np.matmul(left, right.T, out=out)

    product = median_seconds(multiply)
    seconds = {tau: middle(statements).seconds for tau, statements in runs.items()}
    rows = [(tau, f"{ours:.2f}", f"{product:.2f}", f"{product / ours:.1f}x") for tau, ours in seconds.items()]
    print(markdown(("tau", "sieve, s", "NumPy's f32 product alone, s", "Time over ours"), rows), flush=True)


def seconds_to_parse(texts: list[str]) -> float:
    """With the start of the process. The last line fails, so that nothing runs."""
    (SCRATCH / "parse.sql").write_text(";\n".join([*texts, "not sql"]))
    parse = partial(subprocess.run, [SIEVE, "-f", SCRATCH / "parse.sql"], capture_output=True)
    return median_seconds(parse)


def one_query(split: Split, queries: np.ndarray) -> None:
    script, dataset = split.script(), lance.dataset(split.corpus)
    script.collect(f"SELECT match_id FROM vector_search(corpus, (SELECT * FROM queries LIMIT 10000), {split.tau})")
    texts = [f"SELECT match_id, similarity FROM vector_search(corpus, {q.tolist()}, {split.tau})" for q in queries]
    statements = [script.add(text) for text in texts * ROUNDS]
    script.run()
    # A script is parsed before its first statement is timed, so parsing is timed apart.
    parsing = seconds_to_parse(texts) - seconds_to_parse([])
    ours = np.reshape([statement.seconds for statement in statements], (ROUNDS, -1)) + parsing / len(texts)

    def search(query: np.ndarray) -> None:
        nearest = dict(column="embedding", q=query, k=10, nprobes=8, distance_range=(None, 2 - 2 * split.tau))
        dataset.to_table(columns=["id"], nearest=nearest)

    dataset.prewarm_index("embedding_idx")
    theirs = np.array([[timed(partial(search, query))[1] for query in queries] for _ in range(ROUNDS)])
    rows = [(name, f"{1000 * np.median(times):.2f}") for name, times in (("sieve", ours), ("Lance", theirs))]
    print(markdown(("One query a call", "Median, ms"), rows))


if __name__ == "__main__":
    stock, held_out, _ = load_split("code")
    share_of_the_machine(stock.with_default_index())
    isotropic()
    one_query(stock, held_out[:300])
