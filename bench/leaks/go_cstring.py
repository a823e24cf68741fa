"""Lost memory, through cgo (https://github.com/status-im/status-go/issues/1116).

A model of that call: a Go service passes each JSON event to C through C.CString, and never frees the copy.
"""
import subprocess

from harness import TMP, drive, scaled

with open(TMP + "/events.go", "w") as source:
    source.write(r"""
package main

// static unsigned notify(const char *s) { unsigned h = 0; while (*s) h = h * 31 + *s++; return h; }
import "C"
import ("encoding/json"; "fmt"; "io"; "os"; "strconv"; "strings")

func main() {
	count, _ := strconv.Atoi(os.Args[1])
	fmt.Println("ready", os.Getpid())
	fmt.Scanln()
	sum := uint32(0)
	for i := 0; i < count; i++ {
		event, _ := json.Marshal(map[string]any{"id": i, "text": strings.Repeat("peer ", 20+i*i%160)})
		sum = sum*7 + uint32(C.notify(C.CString(string(event))))
		if i%500 == 0 { fmt.Println("step", i); fmt.Scanln() }
	}
	fmt.Println(sum)
	fmt.Println("done")
	io.ReadAll(os.Stdin)
}
""")
subprocess.run(["/usr/bin/go", "build", "-o", "events", "events.go"], cwd=TMP, check=True)
drive([TMP + "/events"], scaled(360000), usual=5)
