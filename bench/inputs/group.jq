[range(8) | [range(15000) | {id: ., user: "user\(. * 7919 % 1009)", bytes: (. % 1499)}]
  | tojson | fromjson | group_by(.user) | map({user: .[0].user, bytes: (map(.bytes) | add)}) | max_by(.bytes)]
