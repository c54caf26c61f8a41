package replica

import (
	"errors"
	"sync"
	"testing"
)

func TestReadsShareOnlyARoundThatBeganAfterThem(t *testing.T) {
	began, outcomes := make(chan struct{}), make(chan error)
	c := CatchUps{CatchUp: func() error {
		began <- struct{}{}
		return <-outcomes
	}}
	var reads sync.WaitGroup
	read := func(moment uint64, want error) {
		reads.Go(func() {
			if err := c.Await(moment); !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		})
	}
	read(c.Now(), ErrNoLeader)
	<-began
	late := c.Now()
	for range 10 {
		read(late, nil)
	}
	outcomes <- ErrNoLeader
	<-began
	outcomes <- nil
	reads.Wait() // a third round would never end
	must(t, c.Await(late))
}
