* A blend, with a range of each kind and a spare N row
NAME          MIX
OBJSENSE
    MAX
ROWS
 N  profit
 L  cap
 G  need
 N  spare
 E  up
 E  down
COLUMNS
    x         profit             1.5   cap                  2
    x         need                 1   spare                9
    M1        'MARKER'                 'INTORG'
    y         profit              -2   up                   1
    y         cap              1.0D1
    M2        'MARKER'                 'INTEND'
    z         down                -1   need               .25
RHS
    RHS       cap                 40   need                 1
    RHS       up                   3   down                -4
    RHS       profit              -7
RANGES
    RNG       cap                -15   need                 6
    RNG       up                   2   down                -2
BOUNDS
 UP BND       x                 1e30
 LO BND       x                   -1
 UP BND       y                    8
 FR BND       z
ENDATA
