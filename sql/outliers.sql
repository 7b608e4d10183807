-- The rows least like their 10 nearest others.
CREATE VIEW docs AS SELECT * FROM 'data/sample.parquet';

SELECT query_id AS id, query_text AS text, avg(similarity) AS score
FROM vector_search(docs, embedding, NULL, 10)
GROUP BY query_id, query_text
ORDER BY score, id
LIMIT 10;
