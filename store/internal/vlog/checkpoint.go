package vlog

import "context"

// Checkpoint links Pebble's tables into indexDir, and the log into logDir. Together they
// are as a crash would leave them, with every commit that was made before the call.
func (s *Store) Checkpoint(ctx context.Context, indexDir, logDir string) error {
	// This leaves little to replay, and lets the segments of small items go.
	if err := s.sealAndFlush(ctx); err != nil {
		return err
	}
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	flushed, err := flushedPosition(s.config.DB)
	if err != nil {
		return err
	}
	if err := s.config.DB.Checkpoint(indexDir); err != nil {
		return err
	}
	// Pebble may have flushed again meanwhile, so the log is cut only now.
	needed, next, err := s.cut(flushed.Segment)
	if err != nil {
		return err
	}
	return s.log.Link(logDir, needed, next)
}

// cut seals the log. It returns the segments that hold values or are not before first, and
// the number of the next.
func (s *Store) cut(first uint64) (needed []uint64, next uint64, err error) {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	err = s.log.Rotate()
	next, files := s.log.End().Segment, s.log.Segments()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, file := range files {
		if file.Number < next && (file.Number >= first || s.segments[file.Number] != nil) {
			needed = append(needed, file.Number)
		}
	}
	return needed, next, err
}
