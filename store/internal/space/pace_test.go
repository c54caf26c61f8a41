package space

import (
	"testing"
	"time"
)

func TestPacerSpreadsWritesOverTheRoomThatIsLeft(t *testing.T) {
	var p pacer
	now := time.Now()
	p.setRoom(4000)
	for i, want := range []time.Duration{0, horizon / 40, horizon / 20} {
		if got := p.reserve(now, 100); got != want {
			t.Errorf("write %d waits %v, want %v", i, got, want)
		}
	}
	p.setRoom(400)
	if first, second := p.reserve(now.Add(horizon), 100), p.reserve(now.Add(horizon), 1<<20); first != 0 || second != horizon/4 {
		t.Errorf("with a tenth of the room, writes wait %v and %v", first, second)
	}
	if got := p.reserve(now.Add(horizon), 1); got != horizon/4+horizon {
		t.Errorf("after a write larger than the room, the next waits %v", got)
	}
	if p.setRoom(4000); p.reserve(now.Add(horizon), 100) != 0 {
		t.Error("a write still waits after room has been made")
	}
}
