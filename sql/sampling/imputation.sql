-- One imputation's people. Messages still count rows as the file does.
CREATE TEMP VIEW $name AS SELECT *, rowid FROM $people WHERE $imputation = $number
