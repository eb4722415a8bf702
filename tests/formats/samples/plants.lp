\ Two plants share a market and one investment
Minimize
 cost: 2 a1 + 3 a2 - b1 + 0.5 b2 + 10 size + 4
   + [ 2 a1 ^ 2 + 2 a1 * a2 + 4 a2^2 ] / 2
Subject To
 market: a1 + a2 + b1 + b2 >= 6
 a_cap: a1 + 2 a2 - size <= 0
 a_mix: -1 <= a1 - a2 <= 1.5
 b_cap: b1 + b2
   - 3 size <= 0
 b_mix: b1 - b2 + 1 = 3
Bounds
 a1 free
 -2 <= a2 <= 1e30
 b1 <= 9
General
 b2
Binary
 size
End
