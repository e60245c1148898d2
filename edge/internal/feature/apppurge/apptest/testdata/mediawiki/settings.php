<?php
$wgArticlePath = '/wiki/$1';
$wgCacheDirectory = '$DIR/cache';
$wgUploadDirectory = '$DIR/images';

$wgUseCdn = true;
$wgCdnServers = ['$EDGE'];
