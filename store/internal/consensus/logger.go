package consensus

import (
	"errors"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"golang.org/x/time/rate"
)

// raftLogger keeps Raft's running commentary for debugging. Its errors are mostly
// about a site that is away, and come several times a second, so each kind is
// passed on once a minute.
type raftLogger struct {
	hclog.Logger
	kinds *sync.Map // of *rate.Sometimes, by message
}

func newRaftLogger(log hclog.Logger) hclog.Logger {
	return raftLogger{log.Named("raft"), new(sync.Map)}
}

func (l raftLogger) Info(message string, args ...any) { l.Debug(message, args...) }
func (l raftLogger) Warn(message string, args ...any) { l.Debug(message, args...) }

func (l raftLogger) With(args ...any) hclog.Logger {
	return raftLogger{l.Logger.With(args...), l.kinds}
}

func (l raftLogger) Error(message string, args ...any) {
	for _, arg := range args {
		if err, _ := arg.(error); errors.Is(err, raft.ErrLogNotFound) || errors.Is(err, raft.ErrNothingNewToSnapshot) ||
			errors.Is(err, errAway) || errors.Is(err, errDeposed) || errors.Is(err, net.ErrClosed) || message == "failed to decode incoming command" {
			l.Debug(message, args...) // these are routine
			return
		}
	}
	kind, _ := l.kinds.LoadOrStore(message, &rate.Sometimes{Interval: time.Minute})
	kind.(*rate.Sometimes).Do(func() { l.Logger.Warn(message, args...) })
}
