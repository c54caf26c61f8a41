package consensus

import (
	"net"
	"runtime"
	"sync"
)

// gatherSize is the most that a gatheringConn holds back.
const gatherSize = 64 << 10

// gatheringConn joins the small writes of many calls into few system calls. A
// failure to write closes it, which its reader sees.
type gatheringConn struct {
	net.Conn

	mu      sync.Mutex
	idle    sync.Cond
	pending []byte
	sending bool
}

func gather(c net.Conn) net.Conn {
	g := &gatheringConn{Conn: c}
	g.idle.L = &g.mu
	return g
}

// Write is for one goroutine at a time.
func (c *gatheringConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.pending)+len(p) > gatherSize {
		for c.sending {
			c.idle.Wait()
		}
		return c.Conn.Write(p)
	}
	if c.pending = append(c.pending, p...); !c.sending {
		c.sending = true
		go c.send()
	}
	return len(p), nil
}

func (c *gatheringConn) send() {
	runtime.Gosched() // lets the callers that are ready to run add theirs
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.pending) > 0 {
		out := c.pending
		c.pending = nil
		c.mu.Unlock()
		if _, err := c.Conn.Write(out); err != nil {
			_ = c.Close() // the first error is the cause
		}
		c.mu.Lock()
	}
	c.sending = false
	c.idle.Broadcast()
}
