# Run by tests/tools/test_released.py in a copy of this folder, with $SIEVE and $PYTHON set.
export HF_HUB_CACHE=$PWD/hub HF_HUB_OFFLINE=1
q() { echo "-- $1"; "$SIEVE" -q --format csv -c "$1"; }
d() {
  echo "-- dedup $*"
  "$SIEVE" dedup -q --json "$@" 2>warnings.txt | "$PYTHON" -c 'import json, sys; s = json.load(sys.stdin); a = s.get("appended") or {}
print([s[k] for k in "tau rows kept dropped unusable largest_group".split()], [a.get(k) for k in ("rows", "corpus_rows", "created")])' || cat warnings.txt
}
for t in daily.lance l2.lance dot.lance; do
  q "SELECT count(*), sum(id), round(sum(CAST(embedding[1] AS DOUBLE)), 3) FROM '$t'"
done
q "SELECT count(*), sum(id), sum(length(body)) FROM 'texts.lance'"
digest='count(*), sum(query_id * 7 + match_id)'
for from in index table; do
  q "SET sieve.read_from = '$from'; SELECT $digest FROM vector_search('daily.lance', (SELECT * FROM 'arrivals.parquet'), 0.99, 10, 'exact')"
done
q "SELECT $digest, round(sum(distance), 4) FROM vector_search('l2.lance', (SELECT * FROM 'arrivals.parquet'), 0.5, 10, 'exact', metric => 'l2')"
q "SELECT $digest, round(sum(similarity), 3) FROM vector_search('dot.lance', (SELECT * FROM 'arrivals.parquet'), NULL, 2, metric => 'dot')"
q "SELECT sum(a.id * 7 + m.id) FROM 'arrivals.parquet' a, LATERAL (SELECT d.id FROM 'l2.lance' d ORDER BY d.embedding <-> a.embedding, d.id LIMIT 3) m"
q "SELECT to_vector('{0.5, -2}') AS a, to_vector('AAAAPwAAAMA=', 'base64') AS b, '[1,2]'::vector <#> '[4,6]' AS c, list_cosine_distance([1, 0], [0, 1]) AS e"
q "SELECT embed('red fox', 'example/words') AS v"
q "SELECT duplicate_source, count(*) FROM deduplicate('arrivals.parquet', embedding, 0.99, against => 'daily.lance', source => true, window => 'exact') GROUP BY 1 ORDER BY 1"
d arrivals.parquet --tau 0.99 --against daily.lance --append --window exact
d arrivals.parquet --tau 0.99 --against daily.lance --append --window exact
d arrivals.parquet --tau 0.5 --metric l2 --input-format parquet --encoding float32
d arrivals.parquet --target-rows 50
d texts.jsonl --text body --model example/words -o clean.jsonl --duplicates dropped.csv --escape-formulas --report r.html
cat clean.jsonl; cut -d, -f1-3 dropped.csv
d texts.jsonl --text body --model example/words --keep-vectors v -o clean.parquet
d texts.jsonl --text body --model example/words --against texts.lance --append
q "CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION 'l2.lance'; DELETE FROM t WHERE id IN (SELECT id FROM t WHERE id % 2 = 0); SELECT count(*) FROM t"
"$PYTHON" -W ignore program.py
