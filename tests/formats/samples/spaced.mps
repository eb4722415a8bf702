NAME          TWO WORDS
ROWS
 N  ALL COST
 L  ROW 1
 G  ROW 2
COLUMNS
    COL A     ALL COST            1.   ROW 1               2.
              ROW 2               3.   $ continues COL A
    COL B     ROW 2               4.
RHS
    MY RHS    ROW 1               5.
              ROW 2               6.
BOUNDS
 UP           COL B               7.
ENDATA
