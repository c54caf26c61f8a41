// Package clock reads the wall clock as cheaply as the system allows, because every
// request does so.
package clock
