"""Reachable memory (https://github.com/sidekiq/sidekiq/issues/3752).

A long job runs with ActiveRecord's query cache on, as Sidekiq jobs do under Rails, so the rows of every batch are
kept: Ruby objects that the collector marks, and string bodies in malloc.
"""
from harness import drive, scaled

DRIVER = r"""
require "active_record"
require "digest"
$stdout.sync = true
ActiveRecord::Base.establish_connection(adapter: "sqlite3", database: ":memory:")
db = ActiveRecord::Base.connection
db.execute("create table posts (id integer primary key, author text, title text, body text)")
db.execute("with recursive n(i) as (select 1 union all select i + 1 from n where i < 2000)
            insert into posts select i, 'author ' || i % 97, printf('title %040d', i), printf('%0600d', i * i) from n")
class Post < ActiveRecord::Base; end
Post.first
puts "ready #{$$}"
$stdin.gets
sum = Digest::SHA256.new
Post.cache do
  Integer(ARGV[0]).times do |i|
    Post.where("id > ? and id <> ?", i * 37 % 1900, -i).limit(50).each { |post| sum << post.title }
    puts "step #{i}" or $stdin.gets if i % 10 == 0
  end
  puts sum.hexdigest, "done"
  $stdin.read
end
"""
drive(["/usr/bin/ruby", "-e", DRIVER], scaled(4000))
