package disk

import "sync/atomic"

// Failure keeps the first failure to write, for all to see. Nothing may be written after it.
type Failure struct {
	first  atomic.Pointer[error]
	failed chan struct{}
}

// NewFailure returns one that has not happened.
func NewFailure() *Failure { return &Failure{failed: make(chan struct{})} }

// Set records err, unless there has been a failure already.
func (f *Failure) Set(err error) {
	if f.first.CompareAndSwap(nil, &err) {
		close(f.failed)
	}
}

// Err returns the first failure, or nil.
func (f *Failure) Err() error {
	if err := f.first.Load(); err != nil {
		return *err
	}
	return nil
}

// Done is closed by the first failure.
func (f *Failure) Done() <-chan struct{} { return f.failed }
