# Run by tests/tools/test_released.py in a copy of this folder, with $SIEVE set. A later release may add
# lines to a summary and keys to its JSON, so the commands pick out the released ones.
exec 2>&1
q() { echo "-- $1"; "$SIEVE" -q --format csv -c "$1"; }
d() { echo "-- dedup $*"; "$SIEVE" dedup -q "$@" | grep -E '^(threshold|rows read|kept|dropped|unusable|largest group) '; }
digest='count(*), sum(query_id * 7 + match_id), sum(rank), round(sum(similarity), 6)'
for t in rq.lance flat.lance clean.lance clean.parquet clean.arrow clean.jsonl clean.csv; do
  q "SELECT count(*), sum(id), sum(length(text)), round(sum(CAST(embedding[1] AS DOUBLE)), 3) FROM '$t'"
done
for t in rq.lance flat.lance; do
  q "SELECT type, rows, unindexed_rows, partitions FROM index_stats('$t') ORDER BY rows"
  for w in 8 "'auto'" "'full'" "'exact'"; do q "SELECT $digest FROM vector_search('$t', embedding, 0.9, 10, $w)"; done
done
q "CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION 'rq.lance' OPTIONS ('version' '1'); SELECT count(*) FROM t"
q "SET sieve.scheduler = 'continuous'; SET sieve.kernel = 'portable'; SET sieve.join_window = 8; SET sieve.rewrite_joins = true;
   SELECT * FROM vector_search(table => 'rq.lance', query_col => (SELECT * FROM 'docs.parquet' WHERE id < 3), tau => 0.9, k => NULL,
   nprobe => 4, column => 'embedding', loss => 0.01) ORDER BY query_id, rank"
q "SELECT count(*), sum(group_id), max(group_size) FROM duplicate_groups((SELECT query_id, match_id FROM vector_search(['docs.parquet'], embedding, 0.9)))"
for rule in greedy earlier components; do
  q "SELECT count(*), sum(x_duplicate_of), sum(x_group_size), round(sum(x_duplicate_similarity), 6) FROM deduplicate('docs.parquet', embedding, 0.9,
     rule => '$rule', id => 'id', order_by => 'id DESC', within => 'lang', prefix => 'x_') WHERE NOT x_keep"
done
q "SELECT * FROM deduplicate_profile('docs.parquet', embedding, [0.9, 0.99]) ORDER BY 1"
q "SELECT \"window\", mean_partitions, loss, recall FROM window_profile('rq.lance', embedding, 0.9) LIMIT 0"
q "SELECT threshold, share_0, share_1_to_9, share_10_to_49, share_50_plus FROM threshold_profile('rq.lance', embedding, [0.9])"
q "SELECT count(*) FROM 'docs.parquet' a JOIN 'rq.lance' b ON cosine_similarity(a.embedding, b.embedding) >= 0.9 AND a.id < b.id"
q "SELECT count(*), count(match_id) FROM 'docs.parquet' a LEFT JOIN LATERAL vector_search('clean.lance', a.embedding, 0.999, 1) m ON true"
d docs.parquet --tau 0.9 -o out.csv --duplicates dropped.csv --report r.html --text text --threads 1 --memory-limit 1G
head -n 3 dropped.csv; cmp out.csv clean.csv
d docs.parquet --tau 0.9 --against clean.lance --no-self-match --column embedding --id id --window exact -o out.csv --force
d docs.parquet --tau 0.9 --rule earlier --order-by 'id DESC' --within lang
"$SIEVE" dedup docs.parquet --tau 0.9 --json | python3 -c 'import json, sys; s = json.load(sys.stdin); print([(k, s[k]) for k in "tau rows kept dropped unusable largest_group".split()])'
q "INSERT INTO 'rq.lance' SELECT * FROM 'docs.parquet' WHERE id < 10; OPTIMIZE TABLE 'rq.lance'; SELECT sum(rows) FROM index_stats('rq.lance')"
