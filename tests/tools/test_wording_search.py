"""The functions of wording in SQL, and the joins and searches on them, against Python and against the plain plan."""

import subprocess

import pytest
from wording import documents, jaccard, shingles, write

TEXTS = documents(70, seed=3, crowd=40)
QUERIES = [text and text[: len(text) * (3 + at % 8) // 10] for at, text in enumerate(TEXTS[::3])]
TABLES = "CREATE TABLE docs AS SELECT * FROM 'docs.jsonl'; CREATE TABLE queries AS SELECT * FROM 'queries.jsonl';"


def contained(row, reference):
    return len(row & reference) / len(reference) if row and reference else None


@pytest.fixture(autouse=True)
def tables(sieve):
    for name, texts in (("docs", TEXTS), ("queries", QUERIES)):
        rows = range(len(texts))
        write(f"{name}.jsonl", id=rows, text=texts, kind=[at % 3 or None for at in rows])


def results(sieve, statements, setup="", *flags):
    """The sorted lines that each statement gives, from one run."""
    script = TABLES + setup + "".join(f"SELECT '@@' AS a; {statement};" for statement in statements)
    output = sieve.run("-q", "--format", "csv", *flags, "-c", script).stdout
    return [sorted(part.splitlines()[1:]) for part in output.split("a\n@@\n")[1:]]


def scored(lines):
    return {tuple(map(int, line.split(",")[:-1])): float(line.split(",")[-1] or "nan") for line in lines}


def test_the_functions_follow_the_definitions(sieve):
    calls = {
        "jaccard_similarity(d.text, q.text)": (jaccard, 5),
        "jaccard_similarity(arrow_cast(d.text, 'Dictionary(Int32, Utf8)'), q.text, ngram => 2)": (jaccard, 2),
        "containment(d.text, arrow_cast(q.text, 'LargeUtf8'), 3 + 0 * q.id)": (contained, 3),
    }
    found = results(sieve, [f"SELECT d.id, q.id, {call} FROM docs d, queries q" for call in calls])
    for lines, (score, ngram) in zip(found, calls.values(), strict=True):
        docs, queries = ([shingles(text, ngram) for text in texts] for texts in (TEXTS, QUERIES))
        expected = {(d, q): score(a, b) for d, a in enumerate(docs) for q, b in enumerate(queries)}
        assert {pair: None if value != value else value for pair, value in scored(lines).items()} == expected
    constants = "jaccard_similarity('A b, c', 'a B', 2), containment('a', NULL), containment('a', 'a', NULL)"
    assert sieve.select(f"SELECT {constants}") == [("0.5", "", "")]


SCORES = ["jaccard_similarity(d.text, q.text, 2)", "containment(d.text, q.text)", "containment(q.text, d.text, 3)"]
JOINS = [
    "SELECT d.id, q.id, {score} FROM docs d JOIN queries q ON {score} >= 0.6",
    "SELECT d.id, q.id, containment(q.text, d.text) FROM docs d, queries q WHERE 1 - {score} < 0.5 AND d.id <> q.id",
    "SELECT d.id, q.id, {score} FROM docs d LEFT JOIN queries q ON {score} > 0.5 AND d.kind = q.kind",
    "SELECT d.id, q.id, length(d.text) FROM docs d RIGHT JOIN queries q ON {score} BETWEEN 0.5 AND 0.9",
    "SELECT id FROM docs d WHERE EXISTS (SELECT 1 FROM queries q WHERE {score} >= 0.7)",
    "SELECT id FROM queries q WHERE NOT EXISTS (SELECT 1 FROM docs d WHERE {score} >= 0.7 AND d.id < 50)",
    "SELECT id FROM queries q WHERE NOT EXISTS (SELECT 1 FROM docs d WHERE {score} >= 0.7 AND d.id > q.id)",
    "SELECT d.id, q.id FROM docs d JOIN docs q ON {score} = 1 AND d.id < q.id",
]
LOOPS = [
    "SELECT d.id, q.id, {score} FROM docs d JOIN queries q ON d.id = 3 * q.id AND {score} >= 0.5",
    "SELECT count(*) FROM docs d JOIN queries q ON {score} >= 0",
    "SELECT count(*) FROM docs d JOIN queries q ON {score} < 0.5",
    "SELECT q.id, max({score}) FROM docs d, queries q GROUP BY q.id",
]


def test_a_join_runs_as_a_search_and_has_the_rows_of_the_plain_plan(sieve):
    joins = [join.format(score=score) for join in JOINS for score in SCORES]
    statements = joins + [join.format(score=score) for join in LOOPS for score in SCORES]
    plain = results(sieve, statements, "SET sieve.rewrite_joins = false;")
    searched = results(sieve, statements, "SET datafusion.execution.batch_size = 17;")
    plans = results(sieve, [f"EXPLAIN {statement}" for statement in statements])
    for statement, expected, found, plan in zip(statements, plain, searched, plans, strict=True):
        assert found == expected and found, statement
        assert ("WordingSearchExec" in "".join(plan)) == (statement in joins), statement


def best(queries, texts, score, tau, k, ngram=5):
    """The score for each query, match and rank."""
    sets = [shingles(text, ngram) for text in texts]
    found = {}
    for query, text in enumerate(queries):
        own = shingles(text, ngram)
        others = [row for row in range(len(sets)) if queries is not texts or row != query]
        ranked = sorted((-(score(own, sets[row]) or 0), row) for row in others)[:k]
        found |= {(query, row, rank): -value for rank, (value, row) in enumerate(ranked, 1) if -value >= tau}
    return found


def test_vector_search_gives_the_best_matches(sieve):
    halves = "[(SELECT * FROM docs WHERE id < 40), (SELECT * FROM docs WHERE id >= 40)]"
    nested = "(SELECT id, named_struct('body', text) AS page, 'x' AS other FROM docs)"
    exact = "window => 'exact', metric => 'jaccard'"
    searches = {
        f"docs, text, 0.7, 3, {exact}": best(TEXTS, TEXTS, jaccard, 0.7, 3),
        f"{halves}, text, 0.7, NULL, {exact}": best(TEXTS, TEXTS, jaccard, 0.7, None),
        "docs, text, 0.7, metric => 'jaccard', loss => 1e-6": best(TEXTS, TEXTS, jaccard, 0.7, 10),
        f"{halves}, queries.text, 0.4, 2, ngram => 2, {exact}": best(QUERIES, TEXTS, jaccard, 0.4, 2, 2),
        f"{nested}, (SELECT * FROM queries), 0.4, column => page.body, {exact}": best(QUERIES, TEXTS, jaccard, 0.4, 10),
        "queries, docs.text, 0.8, 2, metric => 'containment'": best(TEXTS, QUERIES, contained, 0.8, 2),
    }
    statements = [f"SELECT query_id, match_id, rank, similarity FROM vector_search({call})" for call in searches]
    for lines, (call, expected) in zip(results(sieve, statements), searches.items(), strict=True):
        assert scored(lines) == expected and expected, call
    lateral = f"LATERAL vector_search(docs, q.text, 0.4, 2, {exact})"
    filtered, padded, texts = results(
        sieve,
        [
            f"{statements[0]} WHERE query_id % 2 = 0",
            f"SELECT q.id, match_id FROM queries q LEFT JOIN {lateral} m ON rank = 2",
            f"SELECT bool_and(jaccard_similarity(query_text, match_text) = similarity) FROM vector_search({next(iter(searches))})",
        ],
    )
    assert scored(filtered) == {
        key: value for key, value in best(TEXTS, TEXTS, jaccard, 0.7, 3).items() if key[0] % 2 == 0
    }
    seconds = {query: row for query, row, rank in best(QUERIES, TEXTS, jaccard, 0.4, 2) if rank == 2}
    assert padded == sorted(f"{query},{seconds.get(query, '')}" for query in range(len(QUERIES)))
    assert texts == ["true"]


def groups_of(k):
    search = f"vector_search(docs, text, 0.7, {k}, 'exact', metric => 'jaccard')"
    return f"SELECT * FROM duplicate_groups((SELECT query_id, match_id FROM {search}))"


def test_the_groups_of_a_self_search_need_no_list_of_pairs(sieve):
    found, plan = results(sieve, [groups_of("NULL"), "EXPLAIN " + groups_of("NULL")])
    assert "DeduplicateExec" in "".join(plan) and len(found) > 40
    assert [found] == results(sieve, [groups_of("NULL")], "SET sieve.rewrite_joins = false;")
    assert "more than k matches" in sieve.run("-c", TABLES + groups_of(2)).stderr


@pytest.mark.parametrize(
    ("statement", "advice"),
    [
        ("SELECT jaccard_similarity(id, text) FROM docs", "compares two texts, not Int64"),
        ("SELECT containment(text, text, 65) FROM docs", "from 1 to 64, not 65"),
        ("SELECT containment(text, text, 1.5) FROM docs", "a whole number"),
        ("docs, text, 1, metric => 'identical'", "join the tables on ="),
        ("docs, text, 0.8, metric => 'containment'", "another table's column"),
        ("docs, text, 0, metric => 'jaccard'", "above 0"),
        ("docs, text, NULL, metric => 'jaccard'", "above 0"),
        ("docs, text, 0.8, 10, 8, metric => 'jaccard'", "'auto' or 'exact'"),
        ("docs, id, 0.8, metric => 'jaccard'", "is Int64"),
        ("docs, $1, 0.8, metric => 'jaccard'", "a column or a subquery"),
        ("docs, (SELECT 'a' AS a, 'b' AS b), 0.8, metric => 'jaccard'", "just one column of text"),
        ("docs, text, 0.8, ngram => 2", "'jaccard' or 'containment'"),
    ],
)
def test_a_mistake_is_named(sieve, statement, advice):
    statement = statement if statement.startswith("SELECT") else f"SELECT * FROM vector_search({statement})"
    assert advice in sieve.refusal("-c", TABLES + statement)


def test_a_cluster_gives_the_same_rows(sieve, tmp_path):
    statements = [JOINS[0].format(score=SCORES[0]), groups_of("NULL"), groups_of(100)]
    statements.append("SELECT id, containment(text, substr(text, 9), 2) FROM 'docs.jsonl'")
    servers = []

    def start(*role):
        """The last word of the line that it logs when it is up."""
        servers.append(subprocess.Popen([sieve.binary, *role], stderr=subprocess.PIPE, text=True))
        return servers[-1].stderr.readline().split()[-1]

    try:
        url = start("scheduler", "--port", "0")
        start("executor", "--scheduler", url, "--work-dir", tmp_path)
        assert results(sieve, statements, "", "--cluster", url) == results(sieve, statements)
    finally:
        for server in servers:
            server.kill()
            server.communicate()


def test_a_containment_join_warns_of_references_that_are_too_short(sieve):
    rows = "(VALUES ('one two three four five six'))"
    join = f"SELECT count(*) FROM {rows} a(t) JOIN (VALUES ('one two')) b(t) ON containment(a.t, b.t) >= 0.8"
    assert "1 reference(s) have a text of fewer than 5 words" in sieve.run("-c", join).stderr
