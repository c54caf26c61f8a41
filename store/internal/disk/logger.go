package disk

import (
	"fmt"

	"github.com/hashicorp/go-hclog"
)

// Logger is Pebble's logger. Fatal is told of a failure that Pebble cannot survive.
type Logger struct {
	Log   hclog.Logger
	Fatal func(error)
}

// Infof implements pebble.Logger.
func (l Logger) Infof(format string, args ...any) { l.Log.Debug(fmt.Sprintf(format, args...)) }

// Errorf implements pebble.Logger.
func (l Logger) Errorf(format string, args ...any) { l.Log.Error(fmt.Sprintf(format, args...)) }

// Fatalf must not return, or Pebble would go on as if all were well. Ending the
// process is for the program to decide, so it stops only the calling goroutine.
func (l Logger) Fatalf(format string, args ...any) {
	l.Fatal(fmt.Errorf(format, args...))
	select {}
}
