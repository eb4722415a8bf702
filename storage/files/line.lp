Minimize
+ wind0 + 2 coal0 + 3 gas0 + 4 oil0 + 9 shed0 + wind1 + 2 coal1 + 3 gas1 + 4 oil1 + 9 shed1 + wind2 + 2 coal2 + 3 gas2 + 4 oil2 + 9 shed2 + wind3 + 2 coal3 + 3 gas3 + 4 oil3 + 9 shed3 + wind4 + 2 coal4 + 3 gas4 + 4 oil4 + 9 shed4 + wind5 + 2 coal5 + 3 gas5 + 4 oil5 + 9 shed5
Subject To
 wind0 + coal0 + gas0 - sent0 = 0
 sent0 + oil0 + shed0 = 2.5
 wind1 + coal1 + gas1 - sent1 = 0
 sent1 + oil1 + shed1 = 2.5
 wind2 + coal2 + gas2 - sent2 = 0
 sent2 + oil2 + shed2 = 2.5
 wind3 + coal3 + gas3 - sent3 = 0
 sent3 + oil3 + shed3 = 2.5
 wind4 + coal4 + gas4 - sent4 = 0
 sent4 + oil4 + shed4 = 2.5
 wind5 + coal5 + gas5 - sent5 = 0
 sent5 + oil5 + shed5 = 2.5
Bounds
 wind0 <= 1
 coal0 <= 1
 oil0 <= 1
 shed0 <= 1
 wind1 <= 1
 coal1 <= 1
 oil1 <= 1
 shed1 <= 1
 wind2 <= 1
 coal2 <= 1
 oil2 <= 1
 shed2 <= 1
 wind3 <= 1
 coal3 <= 1
 oil3 <= 1
 shed3 <= 1
 wind4 <= 1
 coal4 <= 1
 oil4 <= 1
 shed4 <= 1
 wind5 <= 1
 coal5 <= 1
 oil5 <= 1
 shed5 <= 1
End
