package store

import "errors"

// sentError is an error as it travels between sites.
type sentError struct {
	Message string
	Kind    int // 1 and up, in sentinels
}

// sentinels only grows, since sites of different releases share it.
func sentinels() []error {
	return []error{
		ErrNotFound, ErrExists, ErrHeld, ErrNotStored, ErrNotNumber, ErrTooLarge, ErrInvalid, ErrNoSpace, ErrNotSupported,
		ErrUnconfirmed, ErrNoLeader,
	}
}

func sendError(err error) sentError {
	if err == nil {
		return sentError{}
	}
	for i, sentinel := range sentinels() {
		if errors.Is(err, sentinel) {
			return sentError{err.Error(), i + 1}
		}
	}
	return sentError{Message: err.Error()}
}

func (e sentError) received() error {
	if e.Message == "" {
		return nil
	}
	return e
}

func (e sentError) Error() string { return e.Message }

func (e sentError) Unwrap() error {
	if all := sentinels(); e.Kind > 0 && e.Kind <= len(all) {
		return all[e.Kind-1]
	}
	return nil
}
