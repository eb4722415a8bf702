Minimize
 10 size + 1 buy0 + 3 buy1 + 1 buy2 + 3 buy3 + 1 buy4 + 3 buy5 + 1 buy6 + 3 buy7 + 1 buy8 + 3 buy9 + 1 buy10 + 3 buy11 + 1 buy12 + 3 buy13 + 1 buy14 + 3 buy15 + 1 buy16 + 3 buy17 + 1 buy18 + 3 buy19 + 1 buy20 + 3 buy21 + 1 buy22 + 3 buy23
Subject To
 balance0: buy0 + level23 - level0 = 1
 full0: level0 - size <= 0
 empty0: level0 >= 0
 selling0: buy0 >= 0
 balance1: buy1 + level0 - level1 = 1
 full1: level1 - size <= 0
 empty1: level1 >= 0
 selling1: buy1 >= 0
 balance2: buy2 + level1 - level2 = 1
 full2: level2 - size <= 0
 empty2: level2 >= 0
 selling2: buy2 >= 0
 balance3: buy3 + level2 - level3 = 1
 full3: level3 - size <= 0
 empty3: level3 >= 0
 selling3: buy3 >= 0
 balance4: buy4 + level3 - level4 = 1
 full4: level4 - size <= 0
 empty4: level4 >= 0
 selling4: buy4 >= 0
 balance5: buy5 + level4 - level5 = 1
 full5: level5 - size <= 0
 empty5: level5 >= 0
 selling5: buy5 >= 0
 balance6: buy6 + level5 - level6 = 1
 full6: level6 - size <= 0
 empty6: level6 >= 0
 selling6: buy6 >= 0
 balance7: buy7 + level6 - level7 = 1
 full7: level7 - size <= 0
 empty7: level7 >= 0
 selling7: buy7 >= 0
 balance8: buy8 + level7 - level8 = 1
 full8: level8 - size <= 0
 empty8: level8 >= 0
 selling8: buy8 >= 0
 balance9: buy9 + level8 - level9 = 1
 full9: level9 - size <= 0
 empty9: level9 >= 0
 selling9: buy9 >= 0
 balance10: buy10 + level9 - level10 = 1
 full10: level10 - size <= 0
 empty10: level10 >= 0
 selling10: buy10 >= 0
 balance11: buy11 + level10 - level11 = 1
 full11: level11 - size <= 0
 empty11: level11 >= 0
 selling11: buy11 >= 0
 balance12: buy12 + level11 - level12 = 1
 full12: level12 - size <= 0
 empty12: level12 >= 0
 selling12: buy12 >= 0
 balance13: buy13 + level12 - level13 = 1
 full13: level13 - size <= 0
 empty13: level13 >= 0
 selling13: buy13 >= 0
 balance14: buy14 + level13 - level14 = 1
 full14: level14 - size <= 0
 empty14: level14 >= 0
 selling14: buy14 >= 0
 balance15: buy15 + level14 - level15 = 1
 full15: level15 - size <= 0
 empty15: level15 >= 0
 selling15: buy15 >= 0
 balance16: buy16 + level15 - level16 = 1
 full16: level16 - size <= 0
 empty16: level16 >= 0
 selling16: buy16 >= 0
 balance17: buy17 + level16 - level17 = 1
 full17: level17 - size <= 0
 empty17: level17 >= 0
 selling17: buy17 >= 0
 balance18: buy18 + level17 - level18 = 1
 full18: level18 - size <= 0
 empty18: level18 >= 0
 selling18: buy18 >= 0
 balance19: buy19 + level18 - level19 = 1
 full19: level19 - size <= 0
 empty19: level19 >= 0
 selling19: buy19 >= 0
 balance20: buy20 + level19 - level20 = 1
 full20: level20 - size <= 0
 empty20: level20 >= 0
 selling20: buy20 >= 0
 balance21: buy21 + level20 - level21 = 1
 full21: level21 - size <= 0
 empty21: level21 >= 0
 selling21: buy21 >= 0
 balance22: buy22 + level21 - level22 = 1
 full22: level22 - size <= 0
 empty22: level22 >= 0
 selling22: buy22 >= 0
 balance23: buy23 + level22 - level23 = 1
 full23: level23 - size <= 0
 empty23: level23 >= 0
 selling23: buy23 >= 0
Bounds
 size free
 buy0 free
 level0 free
 buy1 free
 level1 free
 buy2 free
 level2 free
 buy3 free
 level3 free
 buy4 free
 level4 free
 buy5 free
 level5 free
 buy6 free
 level6 free
 buy7 free
 level7 free
 buy8 free
 level8 free
 buy9 free
 level9 free
 buy10 free
 level10 free
 buy11 free
 level11 free
 buy12 free
 level12 free
 buy13 free
 level13 free
 buy14 free
 level14 free
 buy15 free
 level15 free
 buy16 free
 level16 free
 buy17 free
 level17 free
 buy18 free
 level18 free
 buy19 free
 level19 free
 buy20 free
 level20 free
 buy21 free
 level21 free
 buy22 free
 level22 free
 buy23 free
 level23 free
End
