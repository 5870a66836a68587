-- Selecting from `concatenated` builds one string with group_concat, of the size that is in `wanted`, and gives
-- its length and samples of its bytes. SQLite builds it once for all of the calls that are written alike.
CREATE TABLE wanted(bytes);
CREATE VIEW concatenated AS
WITH RECURSIVE pieces(remaining) AS (
  SELECT bytes FROM wanted UNION ALL SELECT remaining - 1000 FROM pieces WHERE remaining > 1000
)
SELECT
  length(CAST(group_concat(printf('%.999c', 'x')) AS BLOB)) AS bytes,
  hex(substr(CAST(group_concat(printf('%.999c', 'x')) AS BLOB), 1, 1000)) AS head,
  hex(substr(CAST(group_concat(printf('%.999c', 'x')) AS BLOB), max(remaining) / 2, 1000)) AS middle,
  hex(substr(CAST(group_concat(printf('%.999c', 'x')) AS BLOB), -1000)) AS tail
FROM pieces;
