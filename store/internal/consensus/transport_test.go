package consensus

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

// answering returns a transport whose one peer answers each message with respond.
func answering(t *testing.T, respond func(raft.RPC)) (*transport, raft.ServerAddress) {
	var transports [2]*transport
	for i := range transports {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		g := &Group{config: Config{Listener: l, Logger: hclog.NewNullLogger(), ElectionTimeout: Tick}, life: t.Context(), health: t.Context(), logs: new(logStore), openedAt: time.Now()}
		g.identity.Store(&identity{Site: "site", Group: "group"})
		g.logs.state.Store(new(logState))
		transports[i] = newTransport(t.Context(), g)
		if i == 1 {
			g.run.Store(&run{Raft: new(raft.Raft), peers: transports[i], ctx: t.Context()})
			go g.accept()
		}
		t.Cleanup(func() { _ = errors.Join(transports[i].Close(), l.Close()) })
	}
	go func() {
		for {
			select {
			case message := <-transports[1].Consumer():
				respond(message)
			case <-t.Context().Done():
				return
			}
		}
	}()
	return transports[0], raft.ServerAddress(transports[1].group.config.Listener.Addr().String())
}

func TestRaftIsLetGoWhenAFollowerKnowsALaterTerm(t *testing.T) {
	t.Parallel()
	tr, peer := answering(t, func(message raft.RPC) { message.Respond(&raft.AppendEntriesResponse{Term: 6}, nil) })
	if err := tr.AppendEntries("site", peer, &raft.AppendEntriesRequest{Term: 5}, new(raft.AppendEntriesResponse)); err != nil {
		t.Fatal(err)
	}
	if !tr.awaitReturn("site", 5, 0) || tr.connected(tr.follower("site")) {
		t.Error("want Raft to go on, and the follower not counted toward the lease")
	}
}

func TestTransferToAHungSiteIsGivenUp(t *testing.T) {
	t.Parallel()
	tr, peer := answering(t, func(raft.RPC) {})
	if err := tr.timeoutNow(raft.Server{ID: "site", Address: peer}); !errors.Is(err, errAway) {
		t.Errorf("got %v", err)
	}
}

func TestFullLobbyTurnsTheOldestAway(t *testing.T) {
	t.Parallel()
	var waiting lobby
	var conns []net.Conn
	for range maxGreetings + 1 {
		c, _ := net.Pipe()
		conns = append(conns, c)
		waiting.enter(c)
	}
	if conns[0].SetDeadline(time.Time{}) == nil || conns[1].SetDeadline(time.Time{}) != nil {
		t.Error("want the first connection closed, and the second open")
	}
}

func TestLargeEntriesArriveWhole(t *testing.T) {
	t.Parallel()
	var sent []*raft.Log
	for i, size := range []int{0, chunkSize, chunkSize + 1, 1, 3 * chunkSize} {
		sent = append(sent, &raft.Log{Index: uint64(1 + i), Data: make([]byte, size)})
		_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(sent[i].Data) // it cannot fail
	}
	tr, peer := answering(t, func(message raft.RPC) {
		message.Respond(&raft.AppendEntriesResponse{Success: slices.EqualFunc(sent, message.Command.(*raft.AppendEntriesRequest).Entries,
			func(a, b *raft.Log) bool { return a.Index == b.Index && bytes.Equal(a.Data, b.Data) })}, nil)
	})
	var response raft.AppendEntriesResponse
	if err := tr.AppendEntries("site", peer, &raft.AppendEntriesRequest{Entries: sent}, &response); err != nil || !response.Success || len(cutEntries(sent)) != 8 {
		t.Errorf("in %d chunks, they arrived whole: %v (%v)", len(cutEntries(sent)), response.Success, err)
	}
}

// formatAsked is a Machine that says in which format it is to make a checkpoint, and makes none.
type formatAsked struct{ Machine }

func (formatAsked) Checkpoint(_ context.Context, format int) (string, func() error, error) {
	return "", nil, fmt.Errorf("format %d", format)
}

func TestCheckpointIsInAFormatThatTheFollowerReads(t *testing.T) {
	t.Parallel()
	for answer, want := range map[string]string{
		`{"Version":1,"Group":"group"}`:                "format 1", // as release 0.1.0 answers
		`{"Version":1,"Group":"group","DataFormat":2}`: "format 2",
		`{"Version":1,"Group":"group","DataFormat":3}`: "format 2",
	} {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		heard := make(chan string, 1)
		go func() {
			if c, err := l.Accept(); err == nil {
				line, _ := bufio.NewReader(c).ReadString('\n') // the test checks it
				heard <- line
				_, _ = fmt.Fprintln(c, answer) // and that this arrived
				_ = c.Close()
			}
		}()
		g := &Group{config: Config{Logger: hclog.NewNullLogger(), DataFormat: 2}, machine: &machine{Machine: formatAsked{}}, openedAt: time.Now()}
		g.identity.Store(&identity{Version: memberVersion, Site: "site", Group: "group"})
		tr := &transport{group: g, ctx: t.Context(), followers: map[raft.ServerID]follower{"other": {askedAt: time.Hour}}}
		err = tr.InstallSnapshot("other", raft.ServerAddress(l.Addr().String()), new(raft.InstallSnapshotRequest), nil, nil)
		must(t, l.Close())
		if fmt.Sprint(err) != want {
			t.Fatalf("a site that says %s got %v, want %s", answer, err, want)
		}
		if line := <-heard; !strings.Contains(line, `"Version":1,`) || !strings.Contains(line, `"DataFormat":2`) {
			t.Errorf("the hello is %s", line)
		}
	}
}
