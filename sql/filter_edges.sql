-- Group only the matches that a second signal confirms: here, texts of about the same length.
CREATE VIEW docs AS SELECT id, length(text) AS characters, embedding FROM 'data/sample.parquet';

CREATE VIEW edges AS
SELECT query_id, match_id
FROM vector_search(docs, embedding, 0.8, k => NULL)
WHERE abs(query_characters - match_characters) <= 5;

SELECT * FROM duplicate_groups(edges) ORDER BY group_id, id;
