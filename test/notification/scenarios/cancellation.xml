<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A handset takes a cancellation">
  <recv request="MESSAGE">
    <action>
      <ereg regexp="announcement..TMGI.0000A[12]00F110./TMGI..QCI.6[57]./QCI../announcement" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <Reference variables="found"/>
</scenario>
