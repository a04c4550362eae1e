largest value=18446744073709551615u 1700000000
calls command="world",failures="returned undefined,RangeError,denied,denied,TypeError",file="Zürich 7 text",half="�",http="201 made",invalid="a��b",latest=-3i,node="n01 1",random=true,space=18446744073709551615u,state="greeting grüß 😀 undefined" 1700000000
