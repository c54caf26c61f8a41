package command

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/store"
)

// NoSuchCAS is a CAS value that no engine issues, for a comparison that must fail. A
// client may choose it, so it must be given as the Version too.
const NoSuchCAS = math.MaxUint64

// Session runs one client's commands. It tells the client's Stream which
// commits they rest on. An item that it returns is valid until the next call.
type Session struct {
	*Service
	Stream *stream.Stream
	Client string // for the log
	Counts *Counters

	// Changed is set by each write that succeeds.
	Changed bool

	// Pipelines allows writes to be queued.
	Pipelines bool

	Lookahead Lookahead

	readOnly    bool   // the client's user may change nothing
	queue       *queue // nil while it is empty
	untilSample int
	change      store.Change // here so that passing it to the engine allocates nothing
}

// NewSession returns a Session for the client on link.
func (s *Service) NewSession(link stream.Link, client string) *Session {
	session := &Session{Service: s, Stream: stream.New(link, s.engine, s.pool), Client: client, Counts: s.counters.pick(), untilSample: rand.IntN(sampleEvery)}
	session.Lookahead.engine, _ = s.engine.(prefetcher)
	return session
}

// LogIn reports whether the user and password are valid, and if so gives the session that user's rights.
func (s *Session) LogIn(user, password []byte) bool {
	s.Counts.authCommands.Add(1)
	if !s.Authenticate(user, password) {
		s.Counts.authErrors.Add(1)
		// Not even the name is logged: people mistype their password into it.
		s.Logger.Debug("authentication failed", "client", s.Client)
		return false
	}
	s.readOnly = s.ReadOnly != nil && s.ReadOnly(user)
	return true
}

// Trace logs a request.
func (s *Session) Trace(request []byte) {
	const most = 512
	s.Logger.Trace("request", "client", s.Client, "command", hclog.Quote(request[:min(len(request), most)]))
}

// Get reads an item.
func (s *Session) Get(key []byte) (*store.Item, error) {
	if s.isWildcard(key) {
		return s.readWildcard(key)
	}
	s.sample("get")
	it, err := s.read(key, true)
	s.countGet(key, err)
	return it, err
}

// Lend is Get for a large item. reply runs under a lock of the engine, and may only write the item
// to the Stream: see stream.Stream.Lend. Lend returns false if the caller must use Get.
func (s *Session) Lend(key []byte, reply func(*store.Item)) bool {
	if s.isWildcard(key) || !s.Stream.Lend(key, reply) {
		return false
	}
	s.sample("get")
	s.countGet(key, nil)
	return true
}

// Peek reads an item without counting or marking the use.
func (s *Session) Peek(key []byte) (*store.Item, error) {
	if s.isWildcard(key) {
		return nil, errWildcardCommand
	}
	return s.read(key, false)
}

// Write applies a change, and returns the resulting item. The item may lack its value
// after a delete, a refusal, or a touch that has SkipValue.
func (s *Session) Write(c store.Change) (*store.Item, error) {
	if s.isWildcard(c.Key) {
		return s.writeWildcard(&c)
	}
	s.sample(opName(c.Op))
	c.SkipValue = c.SkipValue || c.Op != store.OpTouch
	it, err := s.write(c)
	s.countWrite(&c, it, err)
	return it, err
}

// Blank is Write for an OpBlank with Retime, and gives the empty item flags. OpBlank cannot do that,
// so the item is replaced instead. A replacement cannot be stale, so a stale item gets no flags.
func (s *Session) Blank(c store.Change, flags uint32) error {
	if flags == 0 || c.Stale || s.isWildcard(c.Key) {
		_, err := s.Write(c)
		return err
	}
	s.sample(opName(c.Op))
	replacement := c
	replacement.Op, replacement.Flags, replacement.SkipValue = store.OpReplace, flags, true
	if c.CAS != 0 {
		replacement.Op = store.OpCAS
	}
	it, err := s.write(replacement)
	if errors.Is(err, store.ErrNotStored) {
		err = store.ErrNotFound
	}
	s.countWrite(&c, it, err)
	return err
}

func (s *Session) read(key []byte, use bool) (it *store.Item, err error) {
	s.Stream.WriteDeferred()
	it = s.Stream.Item()
	var commit store.Commit
	switch {
	case s.member != nil:
		commit, err = s.member.ReadSince(s.Stream.Arrived, key, it, use)
	case use:
		commit, err = s.engine.Get(key, it)
	default:
		commit, err = s.engine.Peek(key, it)
	}
	s.Stream.Depend(commit)
	return it, s.checked(err)
}

func (s *Session) write(c store.Change) (*store.Item, error) {
	if s.readOnly {
		return s.blankItem(), ErrReadOnly
	}
	s.Stream.WriteDeferred()
	it := s.Stream.Item()
	c.MaxSize = s.MaxItemSize
	s.change = c
	commit, err := s.engine.Write(&s.change, it)
	s.change.Key, s.change.Value = nil, nil // they may be in a borrowed buffer that is about to be returned
	s.Changed = s.Changed || err == nil
	s.Stream.Depend(commit)
	if err == nil && c.NewCAS != 0 && it.CAS != c.NewCAS {
		err = errCASNotChosen
	}
	return it, s.checked(err)
}

// Fits reports whether a value of this size may be stored, so that a dialect
// can refuse it before reading it.
func (s *Session) Fits(size int64) bool {
	if size > int64(s.MaxItemSize) {
		s.Counts.storeTooLarge.Add(1)
		return false
	}
	return true
}

// SetFailed is told the error of a request that is a set in its dialect, whatever its Op.
// It calls DropOld if that means that the store could not take the value.
func (s *Session) SetFailed(key []byte, err error) {
	if errors.Is(err, store.ErrNoSpace) || errors.Is(err, store.ErrDamaged) {
		s.DropOld(key)
	}
}

// DropOld removes the item that a refused set was meant to replace, if the store evicts.
// The clients of a cache seldom look at the reply to a set, and would go on reading that item.
func (s *Session) DropOld(key []byte) {
	if store.ValidKey(key) && s.evicts() && !s.isWildcard(key) {
		// The client is told of the refusal in any case, and write logs a fault.
		_, _ = s.write(store.Change{Op: store.OpDelete, Key: key, SkipValue: true})
	}
}

// Flush removes every item at the given time, or at once if that is store.Never.
func (s *Session) Flush(at store.Time) error {
	s.Stream.WriteDeferred()
	s.Counts.cmdFlush.Add(1)
	if s.DisableFlush {
		return ErrFlushDisabled
	}
	if s.readOnly {
		return ErrReadOnly
	}
	commit, err := s.engine.Flush(at)
	s.Stream.Depend(commit)
	return s.checked(err)
}

// NoteMemoryLimit logs that a client asked for another memory limit. An engine divides its
// memory when it opens, so nothing changes.
func (s *Session) NoteMemoryLimit(megabytes uint32) {
	s.memlimits.Do(func() {
		s.Logger.Warn("cache_memlimit changed nothing: to change the memory budget, restart with another -m",
			"client", s.Client, "asked_bytes", uint64(megabytes)<<20, "budget_bytes", s.settingsStats().value("maxbytes"))
	})
}

// Maintain runs Settings.Compact or Settings.Checkpoint.
func (s *Session) Maintain(task func(context.Context) error) error {
	if s.readOnly {
		return ErrReadOnly
	}
	if task == nil {
		return store.ErrNotSupported
	}
	return s.checked(task(s.ctx))
}

// SetVerbosity sets the log level: 0 is info, 1 debug, and more is trace.
func (s *Session) SetVerbosity(level uint32) error {
	if s.readOnly {
		return ErrReadOnly
	}
	levels := [...]hclog.Level{hclog.Info, hclog.Debug, hclog.Trace}
	level = min(level, uint32(len(levels)-1))
	s.verbosity.Store(level)
	s.Logger.SetLevel(levels[level])
	return nil
}
