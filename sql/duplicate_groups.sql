-- The largest groups of near-duplicates, each with one of its texts. Without k => NULL, the
-- search would give only each row's 10 best matches, and a large group could fall apart.
CREATE VIEW docs AS SELECT * FROM 'data/sample.parquet';

SELECT group_id, count(*) AS copies, min(text) AS example
FROM duplicate_groups((SELECT query_id, match_id FROM vector_search(docs, embedding, 0.8, k => NULL)))
JOIN docs USING (id)
GROUP BY group_id
ORDER BY copies DESC, group_id
LIMIT 10;
