-- Training rows that are too close to a test row. Training rows are not compared with each other.
CREATE VIEW test AS SELECT * FROM 'data/sample.parquet' WHERE id % 4 = 0;
CREATE VIEW train AS SELECT * FROM 'data/sample.parquet' WHERE id % 4 <> 0;

SELECT id, text, duplicate_of AS test_id, duplicate_similarity
FROM deduplicate(train, embedding, 0.8, against => test, self_match => false, window => 'exact')
WHERE NOT keep
ORDER BY id;
