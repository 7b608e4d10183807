-- Once: store the corpus and index it. This writes corpus.lance in the current folder.
COPY (SELECT * FROM 'data/sample.parquet' WHERE id % 2 = 0) TO 'corpus.lance';
CREATE EXTERNAL TABLE corpus STORED AS LANCE LOCATION 'corpus.lance';
CREATE INDEX ON corpus USING ivf_rq (embedding);

-- Each day: add the arrivals that repeat neither the corpus nor each other, and index them.
CREATE VIEW arrivals AS SELECT * FROM 'data/sample.parquet' WHERE id % 2 = 1;

INSERT INTO corpus
SELECT id, text, embedding FROM deduplicate(arrivals, embedding, 0.8, against => corpus) WHERE keep;

OPTIMIZE TABLE corpus;

SELECT type, rows, unindexed_rows FROM index_stats(corpus);
