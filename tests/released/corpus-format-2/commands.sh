# Run by tests/tools/test_released.py in a copy of this folder, with $SIEVE and $PYTHON set.
# The three corpora were made by the first loop below, when they did not exist yet.
d() {
  echo "-- dedup $*"
  "$SIEVE" dedup -q --json --append "$@" | "$PYTHON" -c 'import json, sys; s = json.load(sys.stdin)
print([s[k] for k in ("rows", "kept", "dropped")], [s["appended"][k] for k in ("rows", "corpus_rows", "run")])'
}
q() { echo "-- $1"; "$SIEVE" -q --format csv -c "$1"; }
# The stored signatures still find the rows, and a new corpus of the same rows gets the same bytes.
for folder in . new; do
  d texts.jsonl --text body --metric jaccard --against $folder/jaccard.lance
  d texts.jsonl --text body --metric identical --against $folder/identical.lance
  d values.parquet --text value --metric identical --against $folder/values.lance
done
for t in jaccard identical values; do
  q "SELECT count(*) AS same FROM '$t.lance' a JOIN 'new/$t.lance' b ON a.id = b.id AND a.sieve_signature = b.sieve_signature"
done
d arrivals.jsonl --text body --metric jaccard --tau 0.6 --against jaccard.lance
q "SELECT run, inputs, metric, tau, appended FROM corpus_history('jaccard.lance')"
