-- Typical rows that are unlike each other. Rows are ranked by how like their 10 nearest others they
-- are, and one is passed over if a row already chosen has a cosine of 0.5 or more with it.
CREATE VIEW docs AS SELECT * FROM 'data/sample.parquet';

CREATE TABLE scored AS
SELECT id, text, embedding, score
FROM docs JOIN (
    SELECT query_id, avg(similarity) AS score FROM vector_search(docs, embedding, NULL, 10) GROUP BY query_id
) ON query_id = id;

SELECT id, text, score, group_size AS stands_for
FROM deduplicate(scored, embedding, 0.5, order_by => 'score DESC', window => 'exact')
WHERE keep
ORDER BY score DESC, id
LIMIT 10;
