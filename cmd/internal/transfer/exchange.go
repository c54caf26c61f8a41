package transfer

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/store"
)

const (
	retryPause = 100 * time.Millisecond

	// twemproxy drops its connection to a server that refuses a value before all of it has
	// been sent, and gives this reply to every request that was on that connection.
	cutOffByProxy = "SERVER_ERROR Invalid argument"
	maxCutOffs    = 3
)

// request is a command for one key that is safe to send twice.
type request struct {
	text      []byte  // with its line ends
	reply     string  // the line that settles it, or "" so far
	found     version // what a gets found
	uncertain bool    // an attempt that was not settled may have taken effect
	cutOffs   int
}

// version tells one state of an item from another.
type version struct {
	cas        uint64
	flags, sum uint32
}

func versionOf(c *store.Change) version {
	return version{cas: c.CAS, flags: c.Flags, sum: crc32.ChecksumIEEE(c.Value)}
}

func newGet(key []byte) *request { return &request{text: fmt.Appendf(nil, "gets %s\r\n", key)} }

func (r *request) settled() bool { return r.reply != "" }

// exchange pipelines requests until each is settled. It sends again those that meet a
// failover or a lost connection, until none has been settled for the Target's patience.
func (t *Target) exchange(ctx context.Context, requests []*request) error {
	var failingSince time.Time
	for pending := slices.Clone(requests); len(pending) > 0; {
		round, before := pending, len(pending)
		if pending[0].cutOffs > 0 {
			round = pending[:1] // alone, to see whether it is the cause
		}
		trouble := t.attempt(ctx, round)
		pending = slices.DeleteFunc(pending, (*request).settled)
		if len(pending) < before || failingSince.IsZero() {
			failingSince = time.Now()
		}
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case trouble == nil:
			continue
		case errors.As(trouble, new(finalError)):
			return trouble
		case time.Since(failingSince) > t.patience:
			return fmt.Errorf("gave up after %v: %w", t.patience, trouble)
		}
		t.Close()
		time.Sleep(retryPause)
	}
	return nil
}

// finalError is a failure that trying again will not mend.
type finalError struct{ error }

// attempt returns the reason why some of the requests are not settled.
func (t *Target) attempt(ctx context.Context, requests []*request) (trouble error) {
	if !t.seekAgain.IsZero() && time.Now().After(t.seekAgain) {
		t.Close()
	}
	if t.peer == nil {
		if _, err := t.connect(ctx); err != nil {
			return err
		}
	}
	replies, err := t.peer.pipeline(requests)
	for _, r := range requests[len(replies):] {
		r.uncertain = true
	}
	var final error
	for i, reply := range replies {
		r := requests[i]
		cause, failed := strings.CutPrefix(reply, "SERVER_ERROR ")
		if reply == cutOffByProxy {
			r.cutOffs++
		}
		switch {
		case !failed, isTooLarge(reply), r.cutOffs >= maxCutOffs:
			r.reply = reply
			continue
		case strings.HasPrefix(cause, store.ErrNoSpace.Error()), strings.HasPrefix(cause, "out of memory"):
			final = finalError{t.answered(reply)}
		case !isNotDone(cause):
			r.uncertain = true
		}
		trouble = t.answered(reply)
	}
	if err != nil {
		trouble = fmt.Errorf("server %s: %w", t.peer.address, err)
	}
	return cmp.Or(final, trouble)
}

// isNotDone reports whether a site has refused a request without passing it to its group.
func isNotDone(cause string) bool {
	return strings.HasPrefix(cause, "this site is not in touch with a leader") || strings.HasPrefix(cause, "this site is behind its leader")
}

func isTooLarge(reply string) bool { return strings.HasPrefix(reply, "SERVER_ERROR object too large") }

func (t *Target) answered(reply string) error {
	return fmt.Errorf("%s answered %.200q", strings.Join(t.addresses, ","), reply)
}

// pipeline sends the requests while it reads their replies, and returns as many as came.
func (p *peer) pipeline(requests []*request) (replies []string, err error) {
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		// The replies show a failure to write.
		out := bufio.NewWriterSize(p.conn, 64<<10)
		for _, r := range requests {
			_, _ = out.Write(r.text)
		}
		_ = out.Flush()
	}()
	for _, r := range requests {
		var reply string
		if reply, err = p.readReply(r); err != nil {
			break
		}
		replies = append(replies, reply)
	}
	// A value that was refused early is still on its way.
	wait := p.silence
	if err != nil {
		wait = 0
	}
	hangUp := time.AfterFunc(wait, p.close)
	<-sent
	hangUp.Stop()
	return replies, err
}

// readReply returns the last line of a reply.
func (p *peer) readReply(r *request) (string, error) {
	line, err := p.line()
	reply := string(line)
	if err == nil && reply == "" {
		err = errors.New("it answered with an empty line")
	}
	if err != nil || !strings.HasPrefix(reply, "VALUE ") {
		r.found = version{}
		return reply, err
	}
	// Only a space ends a key.
	_, numbers, _ := strings.Cut(strings.TrimPrefix(reply, "VALUE "), " ")
	var size int64
	if _, err := fmt.Sscanf(numbers, "%d %d %d", &r.found.flags, &size, &r.found.cas); err != nil {
		return "", fmt.Errorf("it answered %.300q", reply)
	}
	sum := crc32.NewIEEE()
	if _, err := io.CopyN(sum, p.in, size); err != nil {
		return "", err
	}
	r.found.sum = sum.Sum32()
	if _, err := p.line(); err != nil { // the value's line end
		return "", err
	}
	line, err = p.line()
	return string(line), err
}
