package forward

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"testing"

	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/replica"
)

func TestEachRequestGetsItsOwnReply(t *testing.T) {
	o := &Outbox[int, int]{call: func(requests []int) (replies []int, _ error) {
		for _, request := range requests {
			replies = append(replies, -request)
		}
		if len(requests) > 4 {
			t.Errorf("a bundle has %d requests", len(requests))
		}
		return replies, nil
	}}
	var clients sync.WaitGroup
	for i := range 100 {
		clients.Go(func() {
			if reply, err := o.Send(i, bundleSize/4); reply != -i || err != nil {
				t.Errorf("request %d got %d, %v", i, reply, err)
			}
		})
	}
	clients.Wait()
}

func TestOnlyAnUnsentRequestMayBeRepeated(t *testing.T) {
	for cause, want := range map[error]error{consensus.ErrNotSent: replica.ErrNoLeader, io.EOF: replica.ErrUnconfirmed, nil: replica.ErrUnconfirmed} {
		o := &Outbox[int, int]{call: func([]int) ([]int, error) { return nil, cause }}
		if _, err := o.Send(1, 0); !errors.Is(err, want) {
			t.Errorf("%v gave %v, want %v", cause, err, want)
		}
	}
}

func TestErrorKeepsItsTextAndKind(t *testing.T) {
	newer, older := Sentinels{io.EOF, io.ErrClosedPipe}, Sentinels{io.EOF}
	sent := newer.Encode(fmt.Errorf("writing: %w", io.ErrClosedPipe))
	if err := newer.Decode(sent); !errors.Is(err, io.ErrClosedPipe) || errors.Is(err, io.EOF) {
		t.Errorf("got %v", err)
	}
	if err := older.Decode(sent); err == nil || err.Error() != sent.Message || older.Decode(newer.Encode(nil)) != nil {
		t.Errorf("an older site got %v", err)
	}
}
