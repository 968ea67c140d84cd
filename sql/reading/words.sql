-- What a text column holds, from its distinct values. A word is neither a number nor a spelling of missing.
WITH levels AS (
    SELECT $word AS word, $number AS number, count(*) AS n FROM $rows WHERE $word IS NOT NULL GROUP BY ALL
), marked AS (
    SELECT *, number IS NULL AND lower(word) NOT IN $missing_among_numbers AS is_word,
        regexp_full_match(word, '\d\d?\.\d\d?\.\d{4}') AS is_dotted_date
    FROM levels
)
SELECT
    coalesce(sum(n) FILTER (number IS NOT NULL), 0) AS number_rows,
    coalesce(sum(n) FILTER (is_word), 0) AS word_rows,
    count(DISTINCT number) AS numbers,
    count(*) FILTER (is_word) AS words,
    count(*) FILTER (is_word AND regexp_matches(word, '\d')) AS words_with_digits,
    count(*) FILTER (is_word AND regexp_full_match(word, $almost_number) AND NOT is_dotted_date) AS almost_numbers,
    count(*) FILTER (is_word AND regexp_full_match(word, $thousands)) AS grouped,
    coalesce(bool_or(contains(word, '.') OR word LIKE '%,%,%'), false) AS commas_group,
    count(*) FILTER (lower(word) IN $yes_no) AS yes_no,
    count(*) FILTER (lower(word) IN ('yes', 'no', 'true', 'false')) AS spelt_out,
    coalesce(
        string_agg(DISTINCT lower(word), '' ORDER BY lower(word)) FILTER (lower(word) IN ('t', 'f', 'y', 'n')), ''
    ) AS initials,
    count(*) FILTER (regexp_full_match(word, '\d{4}-\d\d-\d\d( 00:00:00)?') AND TRY_CAST(word AS DATE) NOTNULL)
        AS dates,
    count(*) FILTER (
        regexp_full_match(word, '\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?') AND TRY_CAST(word AS TIMESTAMP) NOTNULL
    ) AS moments,
    coalesce(bool_and(number IN (0, 1)), true) AS zero_or_one,
    coalesce(bool_and(number = trunc(number)), true) AS whole,
    coalesce(max(abs(number)), 0) AS largest,
    coalesce(bool_or(regexp_matches(word, '^0\d')) FILTER (number IS NOT NULL), false) AS padded,
    count(DISTINCT lower(word)) < count(*) AS has_twins
FROM marked
