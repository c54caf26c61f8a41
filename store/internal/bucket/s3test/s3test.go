// Package s3test serves S3 on loopback, with the faults that real stores have.
package s3test

import (
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

// Bucket is the name of a Server's only one.
const Bucket = "backups"

// Server lists at most five names on a page.
type Server struct {
	URL string

	// Intercept, if set, sees each request first, and reports whether it has answered.
	Intercept atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]

	// Clock gives the time at which an upload begins, and that of each part.
	Clock gofakes3.TimeSourceAdvancer

	objects *s3mem.Backend
	s3      http.Handler
}

// Start serves until the test ends.
func Start(t testing.TB) *Server {
	objects := s3mem.New()
	if err := objects.CreateBucket(Bucket); err != nil {
		t.Fatal(err)
	}
	s := &Server{objects: objects, Clock: gofakes3.FixedTimeSource(time.Now())}
	s.s3 = gofakes3.New(objects, gofakes3.WithTimeSkewLimit(0), gofakes3.WithTimeSource(s.Clock)).Server()
	listener := httptest.NewServer(http.HandlerFunc(s.serve))
	t.Cleanup(listener.Close)
	s.URL = listener.URL
	return s
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	if query := r.URL.Query(); query.Has("list-type") {
		query.Set("max-keys", "5")
		r.URL.RawQuery = query.Encode()
	}
	if intercept := s.Intercept.Load(); intercept == nil || !(*intercept)(w, r) {
		s.s3.ServeHTTP(w, r)
	}
}

// Empty removes every object.
func (s *Server) Empty() error {
	return errors.Join(s.objects.ForceDeleteBucket(Bucket), s.objects.CreateBucket(Bucket))
}

// Refuse answers with an error of S3's.
func Refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	_, _ = io.WriteString(w, "<Error><Code>"+code+"</Code></Error>") // the client may have left
}

// Falter spoils one request in so many. It throttles it, fails it, or serves it and breaks off the answer.
func (s *Server) Falter(seed uint64, oneIn int) {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(seed, 0)) //nolint:gosec // a test's faults
	s.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		mu.Lock()
		fault := random.IntN(3 * oneIn)
		mu.Unlock()
		switch fault {
		case 0:
			Refuse(w, http.StatusServiceUnavailable, "SlowDown")
		case 1:
			Refuse(w, http.StatusInternalServerError, "InternalError")
		case 2:
			s.BreakOff(w, r)
		}
		return fault <= 2
	}))
}

// OmitUploadTimes lists unfinished uploads without the time at which each began, as SeaweedFS does.
func (s *Server) OmitUploadTimes() {
	initiated := regexp.MustCompile(`<Initiated>[^<]*</Initiated>`)
	s.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method != http.MethodGet || !r.URL.Query().Has("uploads") {
			return false
		}
		answer := httptest.NewRecorder()
		s.s3.ServeHTTP(answer, r)
		w.WriteHeader(answer.Code)
		_, _ = w.Write(initiated.ReplaceAll(answer.Body.Bytes(), nil)) // the client may have left
		return true
	}))
}

// BreakOff serves a request, and closes the connection after half of the answer's body.
func (s *Server) BreakOff(w http.ResponseWriter, r *http.Request) {
	answer := httptest.NewRecorder()
	s.s3.ServeHTTP(answer, r)
	if body := answer.Body.Bytes(); len(body) > 1 {
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = w.Write(body[:len(body)/2]) // it is to fail anyway
		_ = http.NewResponseController(w).Flush()
	}
	panic(http.ErrAbortHandler)
}
