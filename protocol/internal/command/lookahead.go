package command

type prefetcher interface{ Prefetch(keys [][]byte) }

// Lookahead tells the engine which keys a client is about to read. A dialect
// finds them in the input that it has not yet run. They are only hints, so it
// need not check those requests.
type Lookahead struct {
	engine prefetcher // nil if it takes no hints
	keys   [16][]byte
	added  int
	ahead  int // reads that the latest hint still covers
}

// Due is called before each read, and reports whether to Add keys and Send them.
func (l *Lookahead) Due() bool {
	l.ahead--
	return l.ahead <= 0 && l.engine != nil
}

// Add reports whether there is room for another key.
func (l *Lookahead) Add(key []byte) bool {
	l.keys[l.added] = key
	l.added++
	return l.added < len(l.keys)
}

// Send passes the keys on.
func (l *Lookahead) Send() {
	keys := l.keys[:l.added]
	if len(keys) > 1 {
		l.engine.Prefetch(keys)
	}
	clear(keys) // they would keep a borrowed buffer alive
	l.ahead, l.added = len(keys), 0
}
