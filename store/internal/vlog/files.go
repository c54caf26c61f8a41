package vlog

import (
	"context"
	"errors"
	"time"

	"golang.org/x/time/rate"

	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Wake has the Store look for files that it no longer needs, as it should after a flush.
// It does not block.
func (s *Store) Wake() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *Store) removeWhenWoken(ctx context.Context) {
	complain := rate.Sometimes{Interval: time.Minute}
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		}
		if err := s.removeSpent(); err != nil && s.failure.Err() == nil {
			complain.Do(func() { s.config.Logger.Error("cannot tidy the log", "error", err.Error()) })
		}
	}
}

// removeSpent removes the sealed segments that are no longer needed, and brings home those that
// hold values.
func (s *Store) removeSpent() error {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	flushed, err := flushedPosition(s.config.DB)
	if err != nil {
		return err
	}
	s.flushed.Store(&flushed)
	if err := s.syncDrops(); err != nil {
		return err
	}
	active := s.log.End().Segment
	var kept, spent []wal.Segment
	for _, file := range s.log.Segments() {
		s.mu.Lock()
		at, dropped := s.dropped[file.Number]
		if s.segments[file.Number] != nil || dropped && (at == notDurable || s.pinned(file.Number, at)) {
			kept = append(kept, file)
		} else if file.Number < flushed.Segment {
			spent = append(spent, file)
			delete(s.dropped, file.Number)
		}
		s.mu.Unlock()
	}
	before := s.Retained()
	gone, retained := s.retention.split(spent)
	for _, file := range gone {
		err = errors.Join(err, s.log.Remove(file.Number))
		s.config.OnChange()
	}
	if s.Retained() != before {
		s.config.OnChange()
	}
	for _, file := range append(kept, retained...) {
		if file.Away && file.Number < active {
			err = errors.Join(err, s.log.MoveHome(file.Number))
		}
	}
	return err
}

// syncDrops makes durable that segments have left the list, and with that the moves and
// deletes that emptied them.
func (s *Store) syncDrops() error {
	var pending []uint64
	s.mu.Lock()
	for number, at := range s.dropped {
		if at == notDurable {
			pending = append(pending, number)
		}
	}
	now := s.pinClock
	s.mu.Unlock()
	if len(pending) == 0 {
		return nil
	}
	if err := s.Sync(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, number := range pending {
		s.dropped[number] = now
	}
	return nil
}

// Unflushed returns about how many bytes of the log a start would replay.
func (s *Store) Unflushed() int64 {
	flushed, end := s.flushed.Load(), s.log.End()
	if flushed == nil {
		return 0
	}
	return max(0, int64(end.Segment-flushed.Segment)*s.config.Log.SegmentSize+end.Offset-flushed.Offset)
}

// Pinned returns the bytes of the segments that have been emptied, and are not yet removed.
func (s *Store) Pinned() (size int64) {
	s.mu.Lock()
	none := len(s.dropped) == 0
	s.mu.Unlock()
	if none {
		return 0
	}
	files := s.log.Segments()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, file := range files {
		if _, dropped := s.dropped[file.Number]; dropped {
			size += file.Size
		}
	}
	return size
}
