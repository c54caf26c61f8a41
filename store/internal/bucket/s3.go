package bucket

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5" //nolint:gosec // S3 checks an upload by this
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

const (
	s3Scheme    = "s3://"
	awsEndpoint = "https://s3.amazonaws.com"

	// An object above partSize is uploaded in parts, so that only one is in memory. S3 takes no smaller ones.
	partSize = 5 << 20

	// The library makes a request this often, with pauses, if it is throttled or gets no answer.
	tries = 5

	defaultTimeout = 30 * time.Second
)

// S3Options is store.S3Options.
type S3Options struct {
	Endpoint, Region                   string
	AccessKey, SecretKey, SessionToken string
	Timeout                            time.Duration
}

// s3 is a Bucket under a prefix. Its keys are given to it, so it asks no other service for any.
type s3 struct {
	core   *minio.Core
	bucket string
	prefix string // empty, or ends with a slash
}

func openS3(path string, o S3Options) (Bucket, error) {
	name, prefix, _ := strings.Cut(path, "/")
	if strings.ContainsAny(name, "@:") {
		return nil, errors.New("an s3:// address takes no keys")
	}
	if err := s3utils.CheckValidBucketName(name); err != nil {
		return nil, fmt.Errorf("bucket %q: %w", name, err)
	}
	if prefix = strings.Trim(prefix, "/"); prefix != "" {
		prefix += "/"
	}
	endpoint, err := url.Parse(cmp.Or(o.Endpoint, awsEndpoint))
	if err != nil || endpoint.Scheme != "https" && endpoint.Scheme != "http" || endpoint.User != nil || strings.Trim(endpoint.Path, "/") != "" || endpoint.Host == "" {
		return nil, errors.New("the S3 endpoint is not https://HOST[:PORT] or http://HOST[:PORT]") // it may hold a password
	}
	if o.AccessKey == "" || o.SecretKey == "" {
		return nil, errors.New("S3 needs an access key and a secret key")
	}
	secure, timeout := endpoint.Scheme == "https", cmp.Or(o.Timeout, defaultTimeout)
	transport, err := minio.DefaultTransport(secure)
	if err != nil {
		return nil, err
	}
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		c, err := (&net.Dialer{Timeout: timeout}).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return timedConn{c, timeout}, nil
	}
	if o.Endpoint != "" { // AWS itself tells a bucket's region
		o.Region = cmp.Or(o.Region, "us-east-1")
	}
	core, err := minio.NewCore(endpoint.Host, &minio.Options{
		Creds: credentials.NewStaticV4(o.AccessKey, o.SecretKey, o.SessionToken), Secure: secure, Region: o.Region, Transport: transport, MaxRetries: tries,
	})
	return &s3{core, name, prefix}, err
}

// timedConn fails once nothing has moved either way for a while, in the middle of a body too.
type timedConn struct {
	net.Conn
	timeout time.Duration
}

func (c timedConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout)) // it fails only once closed, which the read reports
	return c.Conn.Read(p)
}

func (c timedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout)) // as in Read
	return c.Conn.Write(p)
}

func (s *s3) Locate(name string) string {
	return strings.TrimSuffix(s3Scheme+s.bucket+"/"+s.prefix+name, "/")
}

func (s *s3) explain(name string, err error) error {
	switch answer := minio.ToErrorResponse(err); {
	case err == nil:
		return nil
	case answer.Code == minio.NoSuchKey:
		err = fs.ErrNotExist
	case answer.Region != "" && (answer.Code == minio.AuthorizationHeaderMalformed || answer.Code == minio.InvalidRegion):
		err = fmt.Errorf("the store's region is %q, so set s3-region to that: %w", answer.Region, err)
	}
	return fmt.Errorf("%s: %w", s.Locate(name), err)
}

func (s *s3) Put(ctx context.Context, name string, write func(io.Writer) error) error {
	u := &upload{s3: s, ctx: ctx, key: s.prefix + name}
	err := write(u)
	if err == nil {
		u.err = u.finish()
	}
	if u.id != "" && cmp.Or(err, u.err) != nil {
		brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = s.core.AbortMultipartUpload(brief, s.bucket, u.key, u.id) // or Tidy will
	}
	return cmp.Or(s.explain(name, u.err), err)
}

// upload is one object on its way.
type upload struct {
	*s3
	ctx     context.Context
	key, id string // it has an ID once it needs parts
	pending []byte
	parts   []minio.CompletePart
	err     error
}

func (u *upload) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0 && u.err == nil; {
		if len(u.pending) == partSize {
			u.err = u.sendPart()
		}
		n := min(len(rest), partSize-len(u.pending))
		if len(u.pending)+n > max(cap(u.pending), partSize/16) { // in one step, which leaves little garbage
			u.pending = append(make([]byte, 0, partSize), u.pending...)
		}
		u.pending = append(u.pending, rest[:n]...)
		rest = rest[n:]
	}
	return len(p), u.err
}

func (u *upload) checksum() string {
	sum := md5.Sum(u.pending) //nolint:gosec // as above
	return base64.StdEncoding.EncodeToString(sum[:])
}

func (u *upload) sendPart() (err error) {
	if u.id == "" {
		if u.id, err = u.core.NewMultipartUpload(u.ctx, u.bucket, u.key, minio.PutObjectOptions{}); err != nil {
			return err
		}
	}
	number := 1 + len(u.parts)
	part, err := u.core.PutObjectPart(u.ctx, u.bucket, u.key, u.id, number, bytes.NewReader(u.pending), int64(len(u.pending)),
		minio.PutObjectPartOptions{Md5Base64: u.checksum(), DisableContentSha256: true})
	u.parts = append(u.parts, minio.CompletePart{PartNumber: number, ETag: part.ETag})
	u.pending = u.pending[:0]
	return err
}

func (u *upload) finish() (err error) {
	if u.id == "" {
		_, err = u.core.PutObject(u.ctx, u.bucket, u.key, bytes.NewReader(u.pending), int64(len(u.pending)), u.checksum(), "", minio.PutObjectOptions{DisableContentSha256: true})
	} else if err = u.sendPart(); err == nil {
		_, err = u.core.CompleteMultipartUpload(u.ctx, u.bucket, u.key, u.id, u.parts, minio.PutObjectOptions{})
	}
	return err
}

func (s *s3) Get(ctx context.Context, name string) (io.ReadCloser, error) {
	d := &download{s3: s, ctx: ctx, name: name}
	if err := d.open(); err != nil {
		return nil, err
	}
	return d, nil
}

// download goes on from where a connection broke.
type download struct {
	*s3
	io.ReadCloser
	ctx    context.Context
	name   string
	offset int64
	reads  int // since it last made progress, that one included
}

func (d *download) open() (err error) {
	var options minio.GetObjectOptions
	if d.offset > 0 {
		options.Set("Range", fmt.Sprintf("bytes=%d-", d.offset))
	}
	body, _, _, err := d.core.GetObject(d.ctx, d.bucket, d.prefix+d.name, options)
	if err == nil {
		d.ReadCloser = body
	}
	return d.explain(d.name, err)
}

func (d *download) Read(p []byte) (int, error) {
	n, err := d.ReadCloser.Read(p)
	d.offset += int64(n)
	if n > 0 {
		d.reads = 0
	}
	d.reads++
	if err == nil || err == io.EOF {
		return n, err
	}
	_ = d.Close() // it is broken already
	if d.reads > tries {
		return n, d.explain(d.name, err)
	}
	return n, d.open()
}

// each visits the objects beneath a folder, and may visit one twice. The library follows the pages of the
// listing and repeats a request that fails, but not one whose answer breaks off.
func (s *s3) each(ctx context.Context, folder string, recursive bool, visit func(name string, size int64) error) error {
	for try := 1; ; try++ {
		err := s.eachOnce(ctx, folder, recursive, visit)
		if err == nil || try == tries || ctx.Err() != nil || errors.As(err, new(*url.Error)) || errors.As(err, new(minio.ErrorResponse)) {
			return err
		}
	}
}

func (s *s3) eachOnce(ctx context.Context, folder string, recursive bool, visit func(name string, size int64) error) error {
	prefix := s.prefix + strings.TrimPrefix(folder+"/", "/")
	for object := range s.core.ListObjectsIter(ctx, s.bucket, minio.ListObjectsOptions{Prefix: prefix, Recursive: recursive}) {
		if object.Err != nil {
			return s.explain(folder, object.Err)
		}
		if err := visit(strings.TrimPrefix(object.Key, prefix), object.Size); err != nil {
			return err
		}
	}
	return ctx.Err() // which ends a listing without an error
}

func (s *s3) List(ctx context.Context, folder string) (list []Entry, err error) {
	err = s.each(ctx, folder, false, func(name string, size int64) error {
		if name, isFolder := strings.CutSuffix(name, "/"); name != "" { // some tools make an object for a folder
			list = append(list, Entry{name, size, isFolder})
		}
		return nil
	})
	slices.SortFunc(list, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	return slices.Compact(list), err
}

func (s *s3) RemoveFolder(ctx context.Context, folder string) error {
	return s.each(ctx, folder, true, func(name string, _ int64) error {
		name = folder + "/" + name
		return s.explain(name, s.core.RemoveObject(ctx, s.bucket, s.prefix+name, minio.RemoveObjectOptions{}))
	})
}

func (s *s3) Tidy(ctx context.Context) error {
	var err error
	for u := range s.core.ListIncompleteUploads(ctx, s.bucket, s.prefix, true) { // which must be read to its end
		err = cmp.Or(err, u.Err)
		if err == nil {
			err = s.abortIfIdle(ctx, u)
		}
	}
	return s.explain("", err)
}

// abortIfIdle goes by the latest part too, since an upload may be slow and some stores do not say when it began.
func (s *s3) abortIfIdle(ctx context.Context, u minio.ObjectMultipartInfo) error {
	list, err := s.core.ListObjectParts(ctx, s.bucket, u.Key, u.UploadID, 0, 1000) // no object has more
	active := u.Initiated
	for _, part := range list.ObjectParts {
		if part.LastModified.After(active) {
			active = part.LastModified
		}
	}
	if err != nil || active.IsZero() || time.Since(active) <= leftoverAge {
		return err
	}
	return s.core.AbortMultipartUpload(ctx, s.bucket, u.Key, u.UploadID)
}
