// Cairn is a persistent, ordered key-value server that speaks memcache.
// Run "cairn --help" for its flags.
package main

import (
	"os"

	"github.com/cairn-kv/cairn/cmd/internal/cli"
)

// version is a variable so that a build can set it with -ldflags -X.
var version = "0.3.0"

func main() {
	os.Exit(cli.Main(version, os.Args, os.Stdin, os.Stdout, os.Stderr))
}
