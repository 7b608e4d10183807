-- The paper's pipeline: pictures to vectors, a threshold search, a check on their text, and groups.
-- The two orders differ in a few digits, which no vector of a whole picture sees. Their texts keep them apart.
CREATE VIEW shots AS SELECT id, ocr, embed_image(image) AS embedding FROM 'data/screenshots.parquet';

CREATE VIEW edges AS
SELECT query_id, match_id
FROM vector_search(shots, embedding, 0.94, k => NULL)
WHERE jaccard_similarity(query_ocr, match_ocr, 2) >= 0.9;

SELECT group_id, count(*) AS copies, string_agg(id, ', ' ORDER BY id) AS members
FROM duplicate_groups(edges)
GROUP BY group_id
ORDER BY copies DESC, group_id;
