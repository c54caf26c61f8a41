package command

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/store"
)

// ErrQuit is how a dialect says that the client asked to close the connection.
var ErrQuit = errors.New("client quit")

var errCASNotChosen = errors.New("the write was made, but without the CAS value of flag E: the storage engine, or the leader of this group, is too old for it")

// Session runs one client's commands. It tells the client's Stream which
// commits they rest on. An item that it returns is valid until the next call.
type Session struct {
	*Service
	Stream *stream.Stream
	Client string // for the log

	// Changed is set by each write that succeeds.
	Changed bool

	// ReadOnly is set if the client's user may change nothing.
	ReadOnly bool

	// Pipelines allows writes to be queued.
	Pipelines bool

	Lookahead Lookahead

	queue       *queue // nil while it is empty
	counts      *counterBlock
	untilSample int
	change      store.Change // here so that passing it to the engine allocates nothing
}

// NewSession returns a Session for the client on link.
func (s *Service) NewSession(link stream.Link, pool *stream.Pool, client string) *Session {
	session := &Session{Service: s, Stream: stream.New(link, s.engine, pool), Client: client, counts: s.counters.pick(), untilSample: rand.IntN(SampleEvery)}
	session.Lookahead.engine, _ = s.engine.(prefetcher)
	return session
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

// Lend is Get for a large item, which it has reply write at once. It returns false, having
// done nothing, if the caller must use Get.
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
		return s.blankItem(), errWildcardCommand
	}
	return s.read(key, false)
}

// Write applies a change, and returns the resulting item. After a delete or a refusal that
// may lack its value, and after a touch too if the change has SkipValue.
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
	s.Stream.Settle()
	it = s.Stream.Item()
	var commit store.Commit
	switch {
	case s.member != nil:
		commit, err = s.member.ReadSince(s.Stream.Arrived(), key, it, use)
	case use:
		commit, err = s.engine.Get(key, it)
	default:
		commit, err = s.engine.Peek(key, it)
	}
	s.Stream.Depend(commit)
	return it, s.checked(err)
}

func (s *Session) write(c store.Change) (*store.Item, error) {
	if err := s.MayChange(); err != nil {
		return s.blankItem(), err
	}
	s.Stream.Settle()
	it := s.Stream.Item()
	c.MaxSize = s.MaxItemSize
	s.change = c
	commit, err := s.engine.Write(&s.change, it)
	s.change.Key, s.change.Value = nil, nil // they may be in a loan that is about to be returned
	s.Changed = s.Changed || err == nil
	s.Stream.Depend(commit)
	if err == nil && c.NewCAS != 0 && it.CAS != c.NewCAS {
		err = errCASNotChosen
	}
	return it, s.checked(err)
}

// Admit reports whether a value of this size may be stored, so that a dialect
// can refuse it before reading it.
func (s *Session) Admit(size int) bool {
	if size > s.MaxItemSize {
		s.count(storeTooLarge)
		return false
	}
	return true
}

// Flush removes every item, after a delay given as an exptime.
func (s *Session) Flush(delay int64) error {
	s.Stream.Settle()
	s.count(cmdFlush)
	if s.DisableFlush {
		return ErrFlushDisabled
	}
	if err := s.MayChange(); err != nil {
		return err
	}
	commit, err := s.engine.Flush(s.Expiry(delay))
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

// checked logs err if it is a fault rather than an outcome, and returns it.
func (s *Session) checked(err error) error {
	if err != nil && !isOutcome(err) {
		s.count(engineErrors)
		s.failures.Do(func() { s.Logger.Error("request failed", "client", s.Client, "error", hclog.Quote(err.Error())) })
	}
	return err
}

func isOutcome(err error) bool {
	for _, outcome := range [...]error{
		store.ErrNotFound, store.ErrNotStored, store.ErrExists, store.ErrNotNumber,
		store.ErrTooLarge, store.ErrInvalid, store.ErrNotSupported, store.ErrNoSpace, store.ErrSnapshotEnded,
	} {
		if errors.Is(err, outcome) {
			return true
		}
	}
	return false
}

// Maintain runs Settings.Compact or Settings.Checkpoint.
func (s *Session) Maintain(task func(context.Context) error) error {
	if err := s.MayChange(); err != nil {
		return err
	}
	if task == nil {
		return store.ErrNotSupported
	}
	return s.checked(task(s.life))
}
