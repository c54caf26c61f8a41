package forward

import "errors"

// Error is an error as it travels between sites.
type Error struct {
	Message string
	Kind    int // 1 and up, in the Sentinels
}

// Sentinels are the errors that errors.Is still finds after a journey. The list only grows.
type Sentinels []error

// Encode prepares err, which may be nil, for sending.
func (s Sentinels) Encode(err error) Error {
	if err == nil {
		return Error{}
	}
	for i, sentinel := range s {
		if errors.Is(err, sentinel) {
			return Error{err.Error(), i + 1}
		}
	}
	return Error{Message: err.Error()}
}

// Decode is the inverse of Encode.
func (s Sentinels) Decode(e Error) error {
	if e.Message == "" {
		return nil
	}
	err := receivedError{message: e.Message}
	if e.Kind > 0 && e.Kind <= len(s) {
		err.sentinel = s[e.Kind-1]
	}
	return err
}

type receivedError struct {
	message  string
	sentinel error
}

func (e receivedError) Error() string { return e.message }
func (e receivedError) Unwrap() error { return e.sentinel }
